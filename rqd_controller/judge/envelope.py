"""The envelope: two plain Q-learners, fed the least and the largest cost that any regular node used."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import nan

import numpy as np

from rqd_controller.checking.tables import extremes
from rqd_controller.graphs.wording import quoted
from rqd_controller.judge.case import Case
from rqd_node.arrays import Floats
from rqd_node.brief import Brief
from rqd_node.daemon.records import read_readings
from rqd_node.errors import Damaged
from rqd_node.learning.block import Block
from rqd_node.learning.costs import PrivateCosts
from rqd_node.learning.learner import make_learner

TOLERANCE = 1e-9
"""Relative to the envelope's largest entry, since rounding errors spread from one entry to the others."""
BOUNDLESS = float(np.finfo(np.float64).max)


@dataclass(frozen=True, order=True)
class Breach:
    distance: float
    node: str
    position: int
    pair: int
    value: float
    low: float
    high: float


def distance_outside(values: Floats, low: Floats, high: Floats, scale: float) -> tuple[float, int]:
    """How far the worst of `values` lies outside, and which it is. NaN is as far outside as can be."""
    outside = np.maximum(low - values, values - high)
    distance = float(outside[worst := int(outside.argmax())])
    if distance <= TOLERANCE * max(scale, abs(low[worst]), abs(high[worst])):
        return 0.0, worst
    return (distance if distance < BOUNDLESS else BOUNDLESS), worst


def unseen_costs(case: Case) -> str | None:
    """Why the costs that some regular node used cannot be known."""
    sensing = {
        name: part for name, part in case.parts.items() if part.until and case.plan.briefs[name].sensor
    }
    if kept := [name for name in sensing if not case.plan.briefs[name].share_readings]:
        return (
            f"The readings of {quoted(kept)} stayed on their boards, so the envelope and the distance to the "
            "target could not be checked. `record: {readings: true}` lets the judge have them."
        )
    if lost := [
        name for name, part in sensing.items() if any(v.start.lost for v in part.records.lives.values())
    ]:
        return f"The readings of {quoted(lost)} were lost with a disk, so the envelope could not be checked."
    return None


class Spending:
    """The costs that one node feeds the rule, worked out again."""

    def __init__(self, brief: Brief, expected: Floats, readings: Mapping[int, float | str]) -> None:
        self.costs, self._brief, self._readings = PrivateCosts(brief, expected), brief, readings

    def knows(self, block: Block) -> bool:
        return not self._brief.sensor or block.start in self._readings

    def begin(self, block: Block) -> Floats:
        if not self.knows(block):
            raise Damaged(f'Node "{self._brief.name}" lacks its reading of step {block.start:,}.')
        if not self._brief.sensor:
            return self.costs.begin(block)
        reading = self._readings[block.start]
        return self.costs.begin(block, np.array([nan if isinstance(reading, str) else reading]))


class Envelope:
    def __init__(self, case: Case) -> None:
        self._case, plan = case, case.plan
        self._until = {name: part.until for name, part in case.parts.items() if part.until}
        ends = extremes(plan.initial[name] for name in self._until)
        self.low, self.high = (make_learner(plan.rule, plan.terms, table) for table in ends)
        self.spending = {
            name: Spending(brief, plan.costs[name], read_readings(case.folder.node(name)))
            for name, brief in plan.briefs.items()
            if name in self._until and (brief.noise or brief.sensor or brief.estimate == "mean")
        }
        """Of the nodes whose costs vary. All others are summed up in two."""
        self._steady: list[Spending] = []
        self._steady_until = 0.0

    @property
    def scale(self) -> float:
        return float(max(np.abs(self.low.table).max(), np.abs(self.high.table).max()))

    def begin(self, block: Block) -> None:
        if block.start >= self._steady_until:
            self._sum_up(block.start)
        self._active = self._steady + [
            each for name, each in self.spending.items() if self._pays(name, block)
        ]
        if not self._active:
            raise Damaged(f"No regular node's costs are known for step {block.start:,}.")
        for learner, costs in zip(
            (self.low, self.high), extremes(s.begin(block) for s in self._active), strict=True
        ):
            learner.begin(block, costs)

    def _pays(self, name: str, block: Block) -> bool:
        if block.start >= self._until[name]:
            return False
        if self.spending[name].knows(block):
            return True
        # A node that stopped early has no readings for the steps that it never took.
        taken = self._case.parts[name].regular_snapshots
        return bool(taken) and block.end <= taken[-1].heading.position

    def _sum_up(self, position: int) -> None:
        plan = self._case.plan
        names = [
            name for name, until in self._until.items() if until > position and name not in self.spending
        ]
        self._steady_until = min((self._until[name] for name in names), default=np.inf)
        ends = extremes(plan.costs[name] for name in names) if names else ()
        self._steady = [Spending(plan.briefs[names[0]], costs, {}) for costs in ends]

    def step(self, index: int) -> tuple[Floats, Floats]:
        """Both ends after the block's round `index`, at that round's pairs."""
        low, high = self.low, self.high
        return low.learn(index, low.own(index), None), high.learn(index, high.own(index), None)

    def end(self) -> None:
        self.low.end()
        self.high.end()
        for spending in self._active:
            spending.costs.end()
