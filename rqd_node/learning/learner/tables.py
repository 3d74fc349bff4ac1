"""The paper's Q-table, as it goes through blocks round by round."""

from itertools import pairwise

import numpy as np

from rqd_node.arrays import Floats, Ints
from rqd_node.config import Rule, RunParams
from rqd_node.learning.block import Block
from rqd_node.learning.learner.base import MonotoneLearner
from rqd_node.learning.learner.whole import WholeTableLearner
from rqd_node.learning.rule import consensus_step, innovation_step, open_to_choice


class SweepLearner(WholeTableLearner, MonotoneLearner):
    """Learns from sweeps. Each round updates the whole table, from the table as the round before left it."""

    def __init__(self, rule: Rule, params: RunParams, table: Floats, visits: Ints | None) -> None:
        super().__init__(rule, params, table, visits)
        learners = self.table.shape[1:]
        self._by_state = (*self._shape, *learners)
        self._outcome_values = np.zeros((2 * self._shape[0], *learners))
        """The value of each `Block.outcome`. The second half stays 0, since nothing follows an episode."""

    def begin(self, block: Block, costs: Floats) -> None:
        super().begin(block, costs)
        self._costs = np.broadcast_to(costs, (block.units, *self.table.shape))
        self._outcomes = block.outcome.reshape(block.units, -1)

    def inputs(self, index: int, own: Floats) -> tuple[Floats | float, Floats | float, Floats, Floats]:
        _least_of_each_state(own.reshape(self._by_state), out=self._outcome_values[: self._shape[0]])
        future = self._outcome_values.take(self._outcomes[index], 0)
        return self._a[index], self._b[index], self._costs[index], future

    def store(self, index: int, values: Floats) -> None:
        self._current = values


def _least_of_each_state(table: Floats, out: Floats) -> None:
    """`table.min(axis=1)` for a table (states, actions) or (states, actions, learners), by the quickest way.

    numpy reduces many short rows far more slowly than it combines a few long columns.
    """
    states, actions = table.shape[:2]
    if table.ndim == 3 and table.shape[2] < 64:
        np.minimum.reduce(table.swapaxes(0, 1).copy(), 0, out=out)
    elif states < 16 * actions:
        np.minimum.reduce(table, 1, out=out)
    else:
        np.minimum(table[:, 0], table[:, -1], out=out)
        for action in range(1, actions - 1):
            np.minimum(out, table[:, action], out=out)


class WalkLearner(MonotoneLearner):
    """Learns from a walk. Within a block, values live in the cells that `Walk` describes."""

    def __init__(self, rule: Rule, params: RunParams, table: Floats, visits: Ints | None) -> None:
        super().__init__(rule, params, table, visits)
        self._infinite_cell = len(self.table) + 1
        self._make_cells(0)

    def _make_cells(self, steps: int) -> None:
        """Make room for a block of this many steps. `table` becomes a view of the first cells."""
        pairs = len(self.table)
        self._cells = np.zeros((pairs + 2 + steps, *self.table.shape[1:]))
        self._cells[:pairs] = self.table
        self._cells[self._infinite_cell] = np.inf
        self.table = self._cells[:pairs]
        self._step_cells = self._cells[pairs + 2 :]

    def begin(self, block: Block, costs: Floats) -> None:
        if block.units > len(self._step_cells):
            self._make_cells(block.units)
        walk = block.walk
        self._walk = walk
        self._steps = [slice(first, end) for first, end in pairwise(walk.bounds)]
        """The steps of each round."""
        self._costs = costs[walk.order]
        self._visit_numbers: Floats = self._per_entry(self.visits[walk.pair] + walk.earlier_visits) * 1.0
        self._a = innovation_step(self._rule, self._visit_numbers)
        self._b = consensus_step(self._rule, self._visit_numbers)
        self._future = self._without_untried(walk.future) if self._rule.tried_only else walk.future

    def _without_untried(self, future: Ints) -> Ints:
        """The cells `future` (steps, actions), with infinity for each action that is not open to choice."""
        pairs = len(self.table)
        # A cell beyond the table is a step of this block, or the 0 after an episode. Both count as tried.
        tried = (future >= pairs) | (self.visits[np.minimum(future, pairs - 1)] > 0)
        return np.where(open_to_choice(tried), future, self._infinite_cell)

    def pairs(self, index: int) -> Ints:
        return self._walk.pair[self._steps[index]]

    def own(self, index: int) -> Floats:
        return self._cells.take(self._walk.own[self._steps[index]], 0)

    def step_size(self, index: int) -> Floats | float:
        return self._a[self._steps[index]]

    def visit_numbers(self, index: int) -> Floats:
        return self._visit_numbers[self._steps[index]]

    def inputs(self, index: int, own: Floats) -> tuple[Floats | float, Floats | float, Floats, Floats]:
        steps = self._steps[index]
        b = self._b if isinstance(self._b, float) else self._b[steps]
        future = np.minimum.reduce(self._cells.take(self._future[steps], 0), 1)
        return self._a[steps], b, self._costs[steps], future

    def store(self, index: int, values: Floats) -> None:
        self._step_cells[self._steps[index]] = values

    def end(self) -> None:
        self.table[self._walk.visited] = self._cells[self._walk.last]
        self.visits[self._walk.visited] += self._walk.visits
