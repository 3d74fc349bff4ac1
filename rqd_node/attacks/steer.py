"""An attack that stays among the honest nodes, and spends all that room on a few decisions."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats, Ints
from rqd_node.attacks.base import BuiltInAttack, Told, View, index_of
from rqd_node.defences.base import sum_rows

SMOOTHING = 0.1
"""The weight of one round in the direction, which so follows about the last ten rounds."""
_LONGEST = 1e140
"""Entries are cut off here before they are squared, so that lengths stay finite."""


class Steer(BuiltInAttack):
    """Says the honest mean plus a push that makes the actions of `policy` look best.

    A defence that drops whole neighbours by their distance keeps a liar that is no further from the honest
    mean than the furthest honest node. An honest node's distance is spread over all pairs, and this liar's is
    not. The liar remembers two arrays of the shape (pairs,): the last honest `mean`, and its `direction`.
    """

    may_differ: ClassVar = ("policy", "radius", "margin")

    kind: Literal["steer"] = "steer"
    policy: dict[str, str | int] | None = Field(
        None, description="For some states, the action to bring about. By default the first, in every state."
    )
    norm: Literal["l2", "l1", "max"] = Field("l2", description="How distances are measured.")
    radius: float = Field(
        0.95,
        ge=0,
        le=1e100,
        description="Its distance from the honest mean, over the furthest honest node's.",
    )
    margin: float = Field(0.01, ge=0, le=1e100, description="The lead at which an action needs no more push.")

    @property
    def added_in_use(self) -> list[str]:
        return [*super().added_in_use, "kind"]

    @property
    def listens(self) -> bool:
        return True

    @property
    def tells_all_alike(self) -> bool:
        return True

    def fit(self, states: Sequence[str], actions: Sequence[str]) -> None:
        _goal_pairs(self.policy, states, actions)

    def tell(self, view: View, neighbour: str) -> Told:
        pairs = view.states * len(view.action_names) + view.actions
        shape = (*view.own.shape[:-1], len(view.state_names) * len(view.action_names))
        if "steer/mean" not in view.memory:
            view.memory["steer/mean"] = np.zeros(shape)
            view.memory["steer/direction"] = np.zeros(shape)
        mean: Floats = view.memory["steer/mean"]
        direction: Floats = view.memory["steer/direction"]
        # Only a round of sweeps holds every pair in order.
        is_whole = len(pairs) == shape[-1] and bool((np.diff(pairs) > 0).all())
        told_pairs = slice(None) if is_whole else pairs
        mean[..., told_pairs] = view._mean
        direction += SMOOTHING * (self._wanted(view, mean) - direction)

        push = direction[..., told_pairs]
        room = self.radius * self._length(view._known - view._mean).max(axis=0)
        length = self._length(push)
        told: Told = view._mean + push / np.where(length > 0, length, np.inf) * room
        return told

    def _wanted(self, view: View, mean: Floats) -> Floats:
        """Raises each rival that is not yet behind its goal by the margin, and lowers the goal as much."""
        goals, is_rival = self._goals(view, mean.shape)
        shortfalls = np.maximum(mean.take(goals) + self.margin - mean, 0) * is_rival
        of_goals = np.bincount(goals.ravel(), shortfalls.ravel(), mean.size)
        wanted: Floats = shortfalls - of_goals.reshape(mean.shape)
        return wanted

    @cached_property
    def _goals_by_shape(self) -> dict[tuple[int, ...], tuple[Ints, Floats]]:
        return {}

    def _goals(self, view: View, shape: tuple[int, ...]) -> tuple[Ints, Floats]:
        """For each entry of an array of this shape, the flat index of its goal, and 1 if that is another."""
        if shape not in self._goals_by_shape:
            policies = self.policy if isinstance(self.policy, list) else [self.policy]
            pairs = np.array([_goal_pairs(each, view.state_names, view.action_names) for each in policies])
            entries = np.arange(np.prod(shape)).reshape(-1, shape[-1])
            goals = entries[:, :1] + pairs
            self._goals_by_shape[shape] = goals.reshape(shape), (goals != entries).reshape(shape) * 1.0
        return self._goals_by_shape[shape]

    def _length(self, vectors: Floats) -> Floats:
        """The norm along the last axis, which stays as an axis of length 1. Sums go in a fixed order."""
        # With a column for each vector, numpy works on all vectors at once.
        columns = vectors.reshape(-1, vectors.shape[-1]).T
        sizes = np.abs(columns, order="C")
        # A NaN in one trial of a batch must not hide a long entry in another.
        if not sizes.max() <= _LONGEST:
            sizes = np.minimum(sizes, _LONGEST)
        if self.norm == "max":
            lengths = sizes.max(axis=0)
        elif self.norm == "l1":
            lengths = sum_rows(sizes)
        else:
            lengths = np.sqrt(sum_rows(np.square(sizes, out=sizes)))
        return np.reshape(lengths, (*vectors.shape[:-1], 1))


def _goal_pairs(
    policy: Mapping[str, str | int] | None, states: Sequence[str], actions: Sequence[str]
) -> Ints:
    """For each pair, (pairs,): the pair that the policy wants in the same state, or else the pair itself."""
    goals = np.arange(len(states) * len(actions)).reshape(len(states), len(actions))
    if policy is None:
        goals[:] = goals[:, :1]
    for state, action in (policy or {}).items():
        row = goals[index_of(state, states, "state", ("policy", state))]
        row[:] = row[index_of(action, actions, "action", ("policy", state))]
    return goals.ravel()
