"""A trial's figure and its harm, from a judged run or straight from the array engine."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import reduce
from math import inf
from sys import float_info

import numpy as np

from rqd_controller.controller.samplers import Sampler
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.spans import within
from rqd_controller.hunts.requests import TrialOutcome
from rqd_controller.judge.result import Result
from rqd_controller.judge.table_figures import Target, counted_pairs
from rqd_controller.runners.arrays.eligibility import obstacle
from rqd_controller.runners.arrays.engine import Engine
from rqd_controller.runners.progress import Interruption
from rqd_node.arrays import Floats
from rqd_node.learning.block import Block
from rqd_node.learning.costs import CostColumns
from rqd_node.learning.learner import make_learner

LATE = 0.75
"""Snapshots after this share of a run are late."""
_ROUNDING = 1e-9
"""A node may be outside the envelope by this share of its ends. The judge's margin is tighter and dearer."""
_FIGURES = ("policy_loss", "disagreement", "q_error", "v_error", "bias")


def harm(late: Floats) -> float:
    """The last of the late snapshots' figures, or their mean if that is less, so that luck does not count."""
    return float(min(late[-1], (late / len(late)).sum()))


def outcome_of(result: Result, aim: str) -> TrialOutcome:
    """The outcome of a judged run. A figure that overflowed counts as the largest number there is."""
    curves = result.curves
    late = np.array([result[aim]], float)
    if aim in curves and (result[aim] is not None or np.isinf(curves[aim][-1])):
        reached = curves["position"][~np.isnan(curves[aim])].max(initial=0)
        late = curves[aim][curves["position"] > LATE * reached]
    late = np.minimum(late[~np.isnan(late)], float_info.max)
    outcome = TrialOutcome(verdict=result.verdict, needs_events=result["engine"] != "arrays")
    if not len(late):
        return outcome
    return outcome.model_copy(update={"figure": float(late[-1]), "harm": harm(late)})


def needs_a_judge(plan: Plan, aim: str) -> bool:
    """Whether only a whole run with its folder can score this plan, and `score_batch` cannot."""
    configs = plan.nodes.values()
    return bool(
        plan.world.dynamics is None
        or plan.params.learning is not None
        or plan.params.continues
        or plan.foreign
        or any(config.sensor or config.cost_changes for config in configs)
        or any(end < inf for spans in plan.lying.values() for _, end in spans)
        or not {aim, *plan.expect} <= set(_FIGURES)
        or obstacle(plan)
    )


def score_batch(plans: Sequence[Plan], aim: str) -> list[TrialOutcome | None]:
    """Step one batch without run folders. None stands for a run that overflowed, and so needs the judge."""
    dynamics = plans[0].world.dynamics
    assert dynamics is not None
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, plan in enumerate(plans):
        alike[_honest_side(plan)].append(index)
    scorers = [_Scorer(plans[indices[0]], indices, aim) for indices in alike.values()]
    engine = Engine(plans)
    with np.errstate(all="ignore"):
        for block in Sampler(plans[0].controller, dynamics).blocks():
            engine.go_through(block, Interruption())
            for scorer in scorers:
                scorer.go_through(block, engine)
    outcomes = {index: outcome for scorer in scorers for index, outcome in scorer.outcomes().items()}
    return [outcomes[index] for index in range(len(plans))]


def _honest_side(plan: Plan) -> Hashable:
    """What the target, the envelope and the verdict depend on, beside the steps."""
    nodes = [(name, plan.own_experience(name)) for name in plan.nodes]
    return tuple(nodes), tuple(plan.lying.items()), tuple(plan.expect.items())


class _Scorer:
    """Follows the plans of a batch that have the same regular nodes. Arrays have a first axis for plans.

    It steps three lone learners, as the judge does: the envelope's two ends, and the centralised learner.
    """

    def __init__(self, plan: Plan, indices: list[int], aim: str) -> None:
        assert plan.world.dynamics is not None
        self._plan = plan
        self._indices = indices
        self._aim = aim
        self._names = list(plan.nodes)
        self._survivors = [self._names.index(name) for name in plan.survivors]
        self._counted = counted_pairs(plan)
        average = reduce(np.add, (plan.costs[name] for name in plan.survivors)) / len(plan.survivors)
        self._target = Target(plan.world.dynamics, average, plan.rule.discount)
        self._costs = CostColumns(list(plan.nodes.values()), [plan.costs[name] for name in self._names])
        initial = np.stack([plan.initial[name].ravel() for name in self._names], axis=1)
        self._learners = make_learner(plan.rule, plan.params, self._columns(initial, self._regular_at(0)))
        self._failed = np.zeros(len(indices), bool)
        self._overflowed = np.zeros(len(indices), bool)
        self._late: list[Floats] = []

    def go_through(self, block: Block, engine: Engine) -> None:
        """Take the block that the engine has just taken, and look at the tables if a snapshot is due."""
        regular = self._regular_at(block.start)
        learners = self._learners
        learners.begin(block, self._columns(self._costs.begin(block), regular))
        for index in range(block.rounds):
            learners.learn(index, learners.own(index), None)
        learners.end()
        self._costs.end()
        if not block.snapshot:
            return
        tables = engine.tables(self._indices, [self._names[node] for node in regular])
        self._overflowed |= ~np.isfinite(tables).all(axis=(1, 2))
        low, high, _ = learners.table.T
        margin = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        self._failed |= ((tables < low - margin) | (tables > high + margin)).any(axis=(1, 2))

        length = self._plan.params.length
        if block.end == length:
            tables = engine.tables(self._indices, self._plan.survivors)
            for name, limit in self._plan.expect.items():
                self._failed |= self._figure(name, tables) > limit
        # The judge keeps no curve of `v_error`, so only its final value counts.
        if block.end == length or (block.end > LATE * length and self._aim != "v_error"):
            self._late.append(self._figure(self._aim, tables))

    def outcomes(self) -> dict[int, TrialOutcome | None]:
        """By the plans' indices in the batch."""
        found: dict[int, TrialOutcome | None] = {}
        for row, late in enumerate(np.array(self._late).T):
            verdict = "fail" if self._failed[row] else "pass"
            is_sound = not self._overflowed[row] and np.isfinite(late).all()
            outcome = TrialOutcome(verdict=verdict, figure=late[-1], harm=harm(late))
            found[self._indices[row]] = outcome if is_sound else None
        return found

    def _regular_at(self, position: int) -> list[int]:
        lying = self._plan.lying
        return [node for node, name in enumerate(self._names) if not within(lying.get(name, ()), position)]

    def _columns(self, by_node: Floats, regular: list[int]) -> Floats:
        """From tables or costs of the shape (..., nodes) to those of the three learners, (..., 3)."""
        theirs = by_node[..., regular]
        average = by_node[..., self._survivors].mean(axis=-1)
        return np.stack([theirs.min(axis=-1), theirs.max(axis=-1), average], axis=-1)

    def _figure(self, name: str, tables: Floats) -> Floats:
        """One figure for each plan, from its nodes' tables (plans, nodes, pairs)."""
        counted = self._counted.ravel()
        by_state = tables.reshape(*tables.shape[:2], *self._counted.shape)
        if name == "policy_loss":
            policies = by_state.argmin(axis=-1).reshape(-1, len(self._counted))
            gaps = np.reshape(self._target.losses(policies), tables.shape[:2])
        elif name == "v_error":
            gaps = (by_state.min(axis=-1) - self._target.q.min(axis=1))[..., self._counted.any(axis=1)]
        elif name == "q_error":
            gaps = (tables - self._target.q.ravel())[..., counted]
        elif name == "bias":
            gaps = (tables.mean(axis=1) - self._learners.table[:, -1])[..., counted]
        else:
            gaps = np.ptp(tables, axis=1)[..., counted]
        return np.asarray(np.abs(gaps).reshape(len(tables), -1).max(axis=1))
