"""What every learner promises."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rqd_node.arrays import Floats, Ints
from rqd_node.config import Rule, RunParams
from rqd_node.learning.block import Block
from rqd_node.learning.rule import update

ALL = slice(None)
"""What `BaseLearner.exchanged` returns when the nodes exchange every pair of a round."""


class BaseLearner(ABC):
    """Applies the rule to a node's array. It knows neither neighbours nor defences, and is handed each pull.

    The array is kept flat, and is called `table` and its entries *pairs* even where they are the weights of
    features.

    For each block, call `begin`, then `own` and `learn` once for each round in order, and then `end`. Methods
    that take an `index` speak of the round with that index in the block.

    The table may have a second axis, as in the array engine, which has a column for each node. All columns
    take the same steps, and each gets the bits that it would get alone. Values, costs and pulls then have
    that last axis too, and arrays of step sizes have a last axis of length 1. The shapes below are those for
    one learner.
    """

    table: Floats
    """The Q-values after the last block that ended, with the shape (pairs,)."""
    visits: Ints
    """How often each pair had been updated when the last block ended, (pairs,). All learners share it."""

    def __init__(self, rule: Rule, params: RunParams, table: Floats, visits: Ints | None) -> None:
        self._rule = rule
        self._params = params
        self._shape = params.space.shape
        self.table = np.array(table, np.float64)
        self.visits = np.zeros(len(self.table), np.intp) if visits is None else visits.astype(np.intp)

    @abstractmethod
    def begin(self, block: Block, costs: Floats) -> None:
        """Start a block, with the costs that `PrivateCosts.begin` returns for it."""

    @abstractmethod
    def pairs(self, index: int) -> Ints:
        """The pairs that the round updates, with the shape (width,)."""

    @abstractmethod
    def own(self, index: int) -> Floats:
        """The values of the round's pairs before the round, with the shape (width,)."""

    @abstractmethod
    def learn(self, index: int, own: Floats, pull: Floats | None) -> Floats:
        """Apply the rule, and return the values of the round's pairs after the round.

        `own` is what the method `own` returned. `pull` has the same shape, or is None if nobody was heard.
        """

    @abstractmethod
    def step_size(self, index: int) -> Floats | float:
        """The innovation step size a of each pair of the round, (width,), or one number for all."""

    @abstractmethod
    def visit_numbers(self, index: int) -> Floats:
        """How often each pair of the round was updated before it, (width,), or (1,) if that is the same."""

    @abstractmethod
    def end(self) -> None:
        """End the block, and write its results to `table` and `visits`."""

    def exchanged(self, index: int) -> Ints | slice:
        """The places, among the round's pairs, of those whose values the nodes send each other.

        That is `ALL`, unless `Rule.every` is some n above 1. A pair is then exchanged only at its visits 0,
        n, 2n and so on, and learns without a pull at the others.
        """
        if self._rule.every == 1:
            return ALL
        due = self.visit_numbers(index) % self._rule.every == 0
        return ALL if due.all() else np.flatnonzero(due)

    def exchanging(self, block: Block) -> Sequence[int]:
        """The indices of the rounds that exchange any pair, in the block that has begun."""
        interval = self._rule.every
        if interval == 1:
            return range(block.rounds)
        return [index for index in range(block.rounds) if (self.visit_numbers(index) % interval == 0).any()]

    def memory(self, column: int) -> NDArray[np.int64] | None:
        """What one column's learner remembers beside its table, packed, or None if it remembers nothing."""
        return None

    def restore(self, column: int, memory: NDArray[Any]) -> None:  # noqa: B027 (most learners have no memory)
        """Take back what `memory` gave, before the first block."""

    def _per_entry(self, numbers: Any) -> Any:
        """Reshape one number for each entry, so that it applies to all learners of that entry."""
        return numbers.reshape(-1, *[1] * (self.table.ndim - 1))


class MonotoneLearner(BaseLearner):
    """Moves each entry towards cost + γ · future, where `future` never falls as an entry rises.

    That is what the envelope's proof needs. The judge takes the envelope through `inputs` and `store`.
    """

    @abstractmethod
    def inputs(self, index: int, own: Floats) -> tuple[Floats | float, Floats | float, Floats, Floats]:
        """The step sizes a and b, the costs, and the values of the next states. Each array is (width,)."""

    @abstractmethod
    def store(self, index: int, values: Floats) -> None:
        """Keep the values of the round's pairs after the round, with the shape (width,)."""

    def learn(self, index: int, own: Floats, pull: Floats | None) -> Floats:
        values = update(self._rule.discount, own, pull, *self.inputs(index, own))
        self.store(index, values)
        return values
