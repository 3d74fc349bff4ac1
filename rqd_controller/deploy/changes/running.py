"""A running deployment, as the operator's files and the controller's log describe it together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError

from rqd_controller.controller.changes import NetworkChange, Place
from rqd_controller.controller.status import Status
from rqd_controller.deploy.operator import operator_bundle
from rqd_controller.deploy.session import Session
from rqd_controller.experiment.changed_run import changed_experiment
from rqd_controller.experiment.loader import from_mapping
from rqd_controller.experiment.network_script import Schedule
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.roster import ROSTER, Roster
from rqd_controller.schema.experiment import Experiment
from rqd_controller.schema.faults import FaultSpec
from rqd_node.errors import InputError

_FAULTS = TypeAdapter(list[FaultSpec])
_CONTINUE = "use `rqd stop` and `rqd collect`, and deploy again with `continue_from`."


@dataclass(frozen=True)
class Running:
    """All that a change starts from."""

    operator: Path
    """The operator's bundle. The other bundles are near it."""
    run: Path
    """The run folder under `rqd run`, or else the operator's copy of how it starts."""
    roster: Roster
    changes: list[NetworkChange]
    plan: Plan
    """The plan with those changes."""
    status: Status

    @classmethod
    async def of(cls, line: Session, folder: Path) -> Self:
        """Raises InputError for a deployment that takes no changes at all."""
        operator = operator_bundle(folder)
        roster = _read_roster(operator / ROSTER)
        status = await line.status()
        if line.gap is not None:
            raise InputError(line.gap)
        if not status.controllable:
            raise InputError(
                "the experiment is not controllable, so its network cannot change. To set "
                f"`controllable: true`, {_CONTINUE}"
            )
        return cls(operator, line.start, roster, list(line.changes), line.plan, status)

    @property
    def is_local(self) -> bool:
        """Whether this is an `rqd run`, which starts each new node itself."""
        return not self.roster.upload

    @cached_property
    def experiment(self) -> dict[str, Any]:
        """The experiment with the changes so far, as plain data with paths from `run`."""
        return changed_experiment(self.run, self.changes)

    @cached_property
    def places(self) -> dict[str, Place]:
        places = dict(self.roster.nodes)
        for change in self.changes:
            places |= change.places
        return places

    @cached_property
    def network(self) -> dict[str, Schedule]:
        """The nodes that have not been retired, each with its neighbours."""
        last = self.plan.params.length - 1
        return {
            name: node.schedule_at(last) for name, node in self.plan.nodes.items() if node.is_present(last)
        }

    @property
    def next_position(self) -> int:
        """The earliest position from which the next change can hold."""
        return max([self.status.position, *(change.at + 1 for change in self.changes[-1:])])

    def refuse_if_fixed(self) -> None:
        if self.status.ending or self.next_position >= self.plan.params.length:
            raise InputError("the run's last block is out, so it is too late.")
        if self.plan.rewired_at and not any(change.faults for change in self.changes):
            raise InputError(
                f"the experiment scripts changes of its own network. To make others, {_CONTINUE}"
            )


def load_changed(run: Path, changes: Sequence[NetworkChange]) -> Experiment:
    """The run's experiment, with these changes among its faults.

    rqd wrote those faults itself. They skip the loader's tolerance for what people write, which takes so
    long that each change would cost more than the one before.
    """
    data = changed_experiment(run, changes)
    faults = data.get("faults") or []
    scripted = len(faults) - sum(len(change.faults) for change in changes)
    experiment = from_mapping(data | {"faults": faults[:scripted]}, run)
    by_hand = _FAULTS.validate_python(faults[scripted:])
    return experiment.model_copy(update={"faults": [*experiment.faults, *by_hand]})


def _read_roster(path: Path) -> Roster:
    try:
        return Roster.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        raise InputError(
            f"this deployment was written by rqd 0.1 or 0.2 (it has no {ROSTER}), and its daemons cannot "
            f"change while they run. To change or upgrade it, {_CONTINUE}"
        ) from None
    except ValidationError:
        raise InputError(f"{path} is damaged, or from a later release. Restore it, or upgrade rqd.") from None
