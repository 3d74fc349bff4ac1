"""Q-learning on tilings, with the update that keeps the envelope. docs/method.md has the argument."""

import numpy as np

from rqd_node.arrays import Floats, Ints
from rqd_node.defences.base import sum_rows
from rqd_node.learning.block import Block
from rqd_node.learning.learner.base import MonotoneLearner
from rqd_node.learning.rule import consensus_step, innovation_step, open_to_choice
from rqd_node.learning.touches import touches_of


class TileLearner(MonotoneLearner):
    """An action's value in a state is the mean of its weights in the state's tiles, one from each tiling.

    A round moves *each* weight that it touches towards the mean target of the steps that touch it. The
    textbook update moves the weights by the error of their mean instead. That gives the other weights
    negative coefficients, and has no envelope. A visit is one round that touches a weight.
    """

    def begin(self, block: Block, costs: Floats) -> None:
        touches = touches_of(block, self._params)
        assert touches is not None and block.observed is not None
        self._touches = touches
        self._terminated = block.observed.terminated
        self._costs = costs
        self._current = self.table.copy()
        self._by_tile = self._current.reshape(*self._shape, *self.table.shape[1:])
        self._is_tried = (self.visits > 0).reshape(self._shape)

        self._visit_numbers: Floats = (
            self._per_entry(self.visits[touches.weight] + _earlier(touches.weight)) * 1.0
        )
        self._a = innovation_step(self._rule, self._visit_numbers)
        self._b = consensus_step(self._rule, self._visit_numbers)

    def pairs(self, index: int) -> Ints:
        return self._touches.weight[self._touches.touches_by_round[index]]

    def own(self, index: int) -> Floats:
        return self._current.take(self.pairs(index), 0)

    def step_size(self, index: int) -> Floats | float:
        return self._a[self._touches.touches_by_round[index]]

    def visit_numbers(self, index: int) -> Floats:
        return self._visit_numbers[self._touches.touches_by_round[index]]

    def inputs(self, index: int, own: Floats) -> tuple[Floats | float, Floats | float, Floats, Floats]:
        touches = self._touches.touches_by_round[index]
        future = self._touches.mean_over_steps(self._next_values(index), index)
        b = self._b if isinstance(self._b, float) else self._b[touches]
        return self._a[touches], b, self._costs[touches], future

    def _next_values(self, index: int) -> Floats:
        """The least value of any action in the next state of each of the round's steps, (steps,)."""
        steps = self._touches.steps_by_round[index]
        tiles = self._touches.next_tiles[steps].T
        by_action = sum_rows(self._by_tile.take(tiles, 0)) / len(tiles)
        if self._rule.tried_only:
            tried_in_all_tiles = np.logical_and.reduce(self._is_tried[tiles])
            by_action[~open_to_choice(tried_in_all_tiles)] = np.inf
        least: Floats = np.minimum.reduce(by_action, 1)
        least[self._terminated[steps]] = 0.0
        return least

    def store(self, index: int, values: Floats) -> None:
        weights = self.pairs(index)
        self._current[weights] = values
        if self._rule.tried_only:
            self._is_tried.flat[weights] = True

    def end(self) -> None:
        self.table = self._current
        self.visits += np.bincount(self._touches.weight, minlength=len(self.visits))


def _earlier(values: Ints) -> Ints:
    """How often each of `values` has occurred before its own place: [7, 3, 7, 7] gives [0, 0, 1, 2]."""
    order = np.argsort(values, kind="stable")
    first_places = np.flatnonzero(np.diff(values[order], prepend=-1))
    counts = np.diff(first_places, append=len(values))
    earlier = np.empty(len(values), np.intp)
    earlier[order] = np.arange(len(values)) - np.repeat(first_places, counts)
    return earlier
