"""What a hunt varies in an experiment: who says what and when, the faults, and tuned numbers."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any, Self

from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.settings import apply_settings
from rqd_node.attacks import ATTACKS, parse_attack

Data = dict[str, Any]
AS_WRITTEN = "as written"
MOST_PAIRS = 20_000
"""Beyond this, a table in every trial's experiment costs more than it can find."""


@dataclass(frozen=True)
class Lie:
    """A node runs `attack` from the position `at`, up to `until` or the end."""

    node: str
    attack: Data
    at: int = 0
    until: int | None = None
    planned: bool = True


@dataclass(frozen=True)
class Scenario:
    """All that one trial changes in the experiment."""

    lies: tuple[Lie, ...]
    faults: tuple[Data, ...]
    """All faults but swaps, as the experiment file writes them."""
    settings: dict[str, int | float] = field(default_factory=dict)
    """The tuned numbers by their dotted keys. `lies` and `faults` show their effect already."""

    @classmethod
    def of(cls, data: Data, plan: Plan) -> Self:
        """The scenario of an experiment, given as data and as its plan."""
        lies = []
        for name, config in plan.nodes.items():
            ends = [*(turn.at for turn in config.attacks[1:]), None]
            for turn, until in zip(config.attacks, ends, strict=False):
                if turn.attack:
                    lies.append(Lie(name, _without_defaults(turn.attack), turn.at, until, turn.planned))
        return cls(tuple(lies), tuple(fault for fault in data.get("faults", []) if fault["kind"] != "swap"))

    @cached_property
    def digest(self) -> bytes:
        text = json.dumps([list(map(vars, self.lies)), self.faults, self.settings], sort_keys=True)
        return blake2b(text.encode(), digest_size=16).digest()

    @property
    def liars(self) -> list[str]:
        return list(dict.fromkeys(lie.node for lie in self.lies))

    def saying(self, attack: Data) -> Self:
        """The same nodes lie at the same times, and all with this attack."""
        lies: list[Lie] = []
        for lie in self.lies:
            if lies and (lies[-1].node, lies[-1].until) == (lie.node, lie.at):
                lies[-1] = replace(lies[-1], until=lie.until)
            else:
                lies.append(replace(lie, attack=attack))
        return replace(self, lies=tuple(lies))

    def without_lies(self) -> Self:
        """The liars say their own values. Their costs stay out of the target, so the figures compare."""
        return self.saying({"kind": "sign-flip", "scale": -1.0})

    def applied_to(self, data: Data) -> Data:
        """An experiment's data, with this scenario in place of its own."""
        if self.settings:
            data = apply_settings(data, self.settings)
        nodes = {
            name: {key: value for key, value in entry.items() if key != "attack"}
            for name, entry in data.get("nodes", {}).items()
        }
        faults = list(self.faults)
        for lie in self.lies:
            if (lie.at, lie.until, lie.planned) == (0, None, True):
                nodes.setdefault(lie.node, {})["attack"] = lie.attack
                continue
            swap = {"kind": "swap", "node": lie.node, "at": lie.at, "attack": lie.attack}
            if lie.until is not None:
                swap["until"] = lie.until
            if not lie.planned:
                swap["planned"] = False
            faults.append(swap)
        ours: Data = {"nodes": {name: entry for name, entry in nodes.items() if entry}, "faults": faults}
        kept = {key: value for key, value in data.items() if key not in ("liars", *ours)}
        return kept | {key: value for key, value in ours.items() if value}


def _without_defaults(attack: Data) -> Data:
    return {"kind": attack["kind"], **parse_attack(attack).model_dump(exclude_defaults=True)}


def catalogue(given: Scenario) -> dict[str, Scenario]:
    """The experiment as it is written, and then with each built-in attack at its defaults."""
    kinds = [kind for kind in ATTACKS if kind != "python"] if given.lies else []
    return {AS_WRITTEN: given} | {kind: given.saying({"kind": kind}) for kind in kinds}
