"""What sweeps and linear learners have in common."""

from functools import cached_property
from typing import Any

import numpy as np

from rqd_node.arrays import Floats, Ints
from rqd_node.learning.block import Block
from rqd_node.learning.learner.base import BaseLearner
from rqd_node.learning.rule import consensus_step, innovation_step


class WholeTableLearner(BaseLearner):
    """Updates every entry in every round, so that a round is one visit to each pair.

    A subclass's `learn` leaves the table after the round in `_current`.
    """

    def begin(self, block: Block, costs: Floats) -> None:
        self._current: Floats = self.table

        # Only sweeps that continue a walk have visited their pairs unequally often.
        all_equal = self.visits.min() == self.visits.max()
        visits_before = self.visits[0] if all_equal else self._per_entry(self.visits)
        self._visit_numbers: Floats = np.add.outer(np.arange(block.rounds, dtype=float), visits_before)
        a = innovation_step(self._rule, self._visit_numbers)
        b = np.broadcast_to(consensus_step(self._rule, self._visit_numbers), a.shape)
        # numpy multiplies by a Python float more quickly than by one of its own.
        self._a: Any = a.tolist() if all_equal else a
        self._b: Any = b.tolist() if all_equal else b

    @cached_property
    def _all_pairs(self) -> Ints:
        return np.arange(len(self.table))

    def pairs(self, index: int) -> Ints:
        return self._all_pairs

    def own(self, index: int) -> Floats:
        return self._current

    def step_size(self, index: int) -> Floats | float:
        a: Floats | float = self._a[index]
        return a

    def visit_numbers(self, index: int) -> Floats:
        return self._visit_numbers[index : index + 1]

    def end(self) -> None:
        self.table = self._current
        self.visits += len(self._visit_numbers)
