"""Making a change, so that a crash at any moment leaves the old network or the new one.

1. The operator writes the new bundles and costs under the change's token, where nothing uses them yet.
2. The controller stores the change in one file. This step alone decides whether the change is made.
3. The operator moves the bundles to their places. If it does not get that far, the next `rqd apply` does.
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from rqd_controller.controller.changes import NetworkChange, number_of
from rqd_controller.deploy.changes.differences import Wish
from rqd_controller.deploy.changes.guarantees import Guarantees, guarantees_of
from rqd_controller.deploy.changes.installs import installer_for
from rqd_controller.deploy.changes.proposal import PENDING, Proposal
from rqd_controller.deploy.changes.running import Running, load_changed
from rqd_controller.deploy.deployment import Step
from rqd_controller.deploy.session import Session
from rqd_controller.experiment.changed_run import CHANGES
from rqd_controller.files.locks import exclusive
from rqd_node.errors import Failure, InputError


@dataclass
class Outcome:
    """What a change does, or would do."""

    guarantees: Guarantees
    """Those of the network afterwards."""
    change: NetworkChange | None = None
    """None if the network is as wished already."""
    lost: list[str] = field(default_factory=list)
    """Why a guarantee that holds now does not afterwards."""
    is_made: bool = False
    steps: list[Step] = field(default_factory=list)
    """What the user does next, also for an earlier change whose command was cut short."""
    notes: tuple[str, ...] = ()


async def apply(
    line: Session,
    folder: Path,
    wish_for: Callable[[Running], Wish],
    *,
    allow_weaker: bool = False,
    dry_run: bool = False,
) -> Outcome:
    """Change the run in `folder`. A change that loses a guarantee is made only with `allow_weaker`.

    A change that cannot be made raises InputError, and leaves all as it was.
    """
    running = await Running.of(line, folder)
    with exclusive(running.operator / "lock", f"another `rqd apply` is changing {folder}. Wait for it."):
        steps = [] if dry_run else _install_pending(running)
        before = guarantees_of(running.plan, running.status)
        wish = wish_for(running)
        if wish.is_empty:
            return Outcome(before, steps=steps, notes=wish.notes)

        proposal = Proposal(wish, running, installer_for(running))
        after = guarantees_of(proposal.plan, running.status)
        outcome = Outcome(after, proposal.change, after.lost_since(before), steps=steps, notes=wish.notes)
        if dry_run or (outcome.lost and not allow_weaker):
            proposal.discard()
            return outcome

        await _commit(line, proposal)
        running = await Running.of(line, folder)
        outcome.change = running.changes[proposal.change.number - 1]
        outcome.is_made = True
        outcome.steps += _install_pending(running)
        return outcome


async def _commit(line: Session, proposal: Proposal) -> None:
    try:
        proposal.stage()
        await line.operator.ask("apply", change=proposal.change)
    except InputError:
        proposal.discard()
        raise
    except Failure as error:
        raise Failure(
            f"{error} The change is made either whole or not at all. Repeat the command to finish it."
        ) from None


def _install_pending(running: Running) -> list[Step]:
    """Install the bundles of each change that was made, and delete those of one that no longer can be."""
    steps = []
    for staged in sorted((running.operator / PENDING).glob("[0-9]*-*")):
        number = number_of(staged.name)
        if number > len(running.changes):
            # Its order may still be on the way, until another change has taken its number.
            continue
        change = running.changes[number - 1]
        if change.token == staged.name:
            experiment = load_changed(running.run, running.changes)
            steps += installer_for(running).install(change, staged, experiment, running.plan)
        else:
            shutil.rmtree(running.run / CHANGES / staged.name, ignore_errors=True)
        shutil.rmtree(staged)
    return steps
