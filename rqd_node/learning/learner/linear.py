"""Learners whose values are linear in the features. No envelope is proved for them, and they can diverge.

Dot products go through `sum_rows`. BLAS would sum in another order on another processor.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rqd_node.arrays import Floats
from rqd_node.defences.base import sum_rows
from rqd_node.defences.memory import pack, unpack
from rqd_node.learner_config import TemporalDifference
from rqd_node.learning.block import Block, Observed
from rqd_node.learning.features import feature_vectors
from rqd_node.learning.learner.whole import WholeTableLearner
from rqd_node.learning.touches import slices_by_round


class LinearLearner(WholeTableLearner):
    """Updates and exchanges all weights in every round: new = own + b · pull + a · innovation.

    The innovation is the mean over the round's steps, each from the weights before the round. A subclass says
    what each step's innovation is.
    """

    def begin(self, block: Block, costs: Floats) -> None:
        super().begin(block, costs)
        assert block.observed is not None and block.round is not None
        self._seen = block.observed
        self._steps = slices_by_round(block.round)
        self._features: Floats = block.derived("features", lambda: self._features_of(self._seen))
        """The features before and after each step, with the shape (steps, 2, features)."""
        self._costs = costs.reshape(block.units, -1)
        self._discounts = np.where(self._seen.terminated, 0.0, self._rule.discount)[:, None]

    def _features_of(self, seen: Observed) -> Floats:
        assert self._params.learning is not None
        both = np.stack([seen.observation, seen.next_observation], axis=1)
        vectors = feature_vectors(self._params.learning, self._shape[0], both.reshape(-1, both.shape[2]))
        return vectors.reshape(len(both), 2, -1)

    def learn(self, index: int, own: Floats, pull: Floats | None) -> Floats:
        steps = self._steps[index]
        total = self._innovations(own.reshape(*self._shape, -1), steps)
        values: Floats = total.reshape(own.shape) * (self._a[index] / (steps.stop - steps.start))
        if pull is not None:
            values += self._b[index] * pull
        values += own
        self._current = values
        return values

    @abstractmethod
    def _innovations(self, weights: Floats, steps: slice) -> Floats:
        """The sum of these steps' innovations, in the shape of `weights`: (features, columns, learners)."""

    def _values(self, weights: Floats, steps: slice) -> Floats:
        """The values before and after each of these steps, with the shape (2, steps, columns, learners)."""
        features = self._features[steps].T
        # (features, 2, steps, 1, 1) times (features, 1, 1, columns, learners), summed over the features.
        return sum_rows(features[..., None, None] * weights[:, None, None])


class LinearQLearner(LinearLearner):
    """A step adds its error times its features to the column of the action that it took."""

    def _innovations(self, weights: Floats, steps: slice) -> Floats:
        before, after = self._values(weights, steps)
        actions = self._seen.action[steps]
        taken = before[np.arange(len(actions)), actions]
        errors = self._costs[steps] + self._discounts[steps] * np.minimum.reduce(after, 1) - taken
        total = np.zeros(weights.shape)
        for action, features, error in zip(actions.tolist(), self._features[steps, 0], errors, strict=True):
            total[:, action] += features[:, None] * error
        return total


class TDLearner(LinearLearner):
    """A step adds its error times the *trace*, which is the fading sum of the episode's features so far."""

    _trace: Floats | None = None
    """The trace after the last block that ended, (features,). It is the same for all learners."""

    def begin(self, block: Block, costs: Floats) -> None:
        super().begin(block, costs)
        learning = self._params.learning
        assert learning is not None and isinstance(learning.learner, TemporalDifference)
        fading = self._rule.discount * learning.learner.trace
        self._traces = self._features[:, 0].copy()
        """The trace at each of the block's steps, with the shape (steps, features)."""
        before = self._trace
        for trace, is_first in zip(self._traces, self._seen.first.tolist(), strict=True):
            if fading and not is_first and before is not None:
                trace += fading * before
            before = trace

    def _innovations(self, weights: Floats, steps: slice) -> Floats:
        before, after = self._values(weights, steps)[:, :, 0]
        errors = self._costs[steps] + self._discounts[steps] * after - before
        return sum_rows(self._traces[steps, :, None] * errors[:, None])

    def end(self) -> None:
        super().end()
        self._trace = self._traces[-1].copy()

    def memory(self, column: int) -> NDArray[np.int64] | None:
        return None if self._trace is None else pack({"trace": self._trace})

    def restore(self, column: int, memory: NDArray[Any]) -> None:
        self._trace = unpack(memory).get("trace")
