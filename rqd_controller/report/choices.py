"""The regular nodes' policies, state by state, beside the optimal one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rqd_controller.judge.result import Result
from rqd_node.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Choices:
    result: Result

    @cached_property
    def votes(self) -> Ints:
        """How many nodes choose each action: states by actions."""
        states, actions = self.result.visits.shape
        pairs = self.result.policy + actions * np.arange(states)
        return np.bincount(pairs.ravel(), minlength=states * actions).reshape(states, actions)

    @cached_property
    def regret(self) -> Floats:
        """What each action costs beyond the best, by the target. NaN where that is unknown."""
        target = self.result.target
        with np.errstate(over="ignore", invalid="ignore"):
            regret: Floats = target - np.fmin.reduce(target, axis=1, keepdims=True)
        return regret

    @cached_property
    def optimal(self) -> Bools:
        """States by actions. Actions that differ only by rounding are equally good."""
        best: Bools = self.regret <= 1e-9 * np.maximum(1, np.abs(self.result.target))
        return best

    @cached_property
    def visited(self) -> Bools:
        return np.asarray(self.result.visits.any(axis=1))

    @cached_property
    def known(self) -> Bools:
        """The states whose optimal action is known."""
        return np.asarray(self.optimal.any(axis=1))

    @cached_property
    def disputed(self) -> Bools:
        """The states in which the nodes choose different actions."""
        return np.asarray(np.count_nonzero(self.votes, axis=1) > 1)

    @cached_property
    def mistaken(self) -> Bools:
        """States by actions: chosen by some node, and known not to be optimal."""
        return (self.votes > 0) & ~self.optimal & (self.known & self.visited)[:, None]

    @cached_property
    def worst_regret(self) -> Floats:
        """By state, over the actions that some node chooses."""
        return np.asarray(np.fmax.reduce(np.where(self.mistaken, self.regret, 0), axis=1))
