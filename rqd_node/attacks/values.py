"""Attacks on values. Those that listen hear the honest values first, and stay close to them."""

from collections.abc import Sequence
from functools import cached_property
from math import sqrt
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats
from rqd_node.attacks.base import BuiltInAttack, Table, Told, View, fit_table, index_of


def _at_pairs(table: Floats, view: View) -> Floats:
    """The round's entries of a table: (..., states, actions) gives (..., width)."""
    flat = table.reshape(*table.shape[:-2], -1)
    entries: Floats = flat.take(view.states * table.shape[-1] + view.actions, axis=-1)
    return entries


class _Broadcast(BuiltInAttack):
    @property
    def tells_all_alike(self) -> bool:
        return True


class Constant(_Broadcast):
    """Says the same number, or the same table, in every round."""

    may_differ: ClassVar = ("value",)

    kind: Literal["constant"] = "constant"
    value: float | Table = Field(1e6, description="A number, or a table of states by actions.")

    @cached_property
    def _table(self) -> Floats:
        return np.array(self.value)

    def tell(self, view: View, neighbour: str) -> Told:
        return _at_pairs(self._table, view) if isinstance(self.value, list) else self.value

    def fit(self, states: Sequence[str], actions: Sequence[str]) -> None:
        fit_table(self.value, "value", len(states), len(actions))


class Split(BuiltInAttack):
    """Tells the first half of its neighbours `value`, and the others its negative."""

    may_differ: ClassVar = ("value",)

    kind: Literal["split"] = "split"
    value: float = Field(1e6, description="The size of the lies.")

    def tell(self, view: View, neighbour: str) -> Told:
        return self.value if 2 * view.neighbours.index(neighbour) < len(view.neighbours) else -self.value


class Noise(BuiltInAttack):
    """Adds noise of deviation `scale` to the honest value, afresh for each neighbour."""

    may_differ: ClassVar = ("scale",)

    kind: Literal["noise"] = "noise"
    scale: float = Field(1.0, ge=0, description="The standard deviation of the noise.")

    def tell(self, view: View, neighbour: str) -> Told:
        return view.own + self.scale * view.noise(neighbour)


class SignFlip(_Broadcast):
    """Says the negative of its own value, or of the honest nodes' mean, times `scale`."""

    added: ClassVar = (*BuiltInAttack.added, "of")

    may_differ: ClassVar = ("scale",)

    kind: Literal["sign-flip"] = "sign-flip"
    scale: float = Field(1.0, description="The factor beside the sign.")
    of: Literal["own", "mean"] = Field("own", description="Negate the liar's own value, or the honest mean.")

    @property
    def listens(self) -> bool:
        return self.of == "mean"

    def tell(self, view: View, neighbour: str) -> Told:
        return -self.scale * (view._mean if self.of == "mean" else view.own)


class FalseCost(_Broadcast):
    """Follows the rule, with a cost forged so that the average cost of all nodes is `goal`.

    The default goal is the negative of the honest average, which makes the worst policy look best.
    """

    may_differ: ClassVar = ("goal",)

    kind: Literal["false-cost"] = "false-cost"
    goal: float | Table | None = Field(None, description="A number, or a table of states by actions.")

    def forge(self, honest_mean: Floats, nodes: int, liars: int) -> Floats:
        """Each liar's false cost, given the honest nodes' mean cost. Both are (states, actions)."""
        goal = -honest_mean if self.goal is None else np.asarray(self.goal)
        return (nodes * goal - (nodes - liars) * honest_mean) / liars

    def fit(self, states: Sequence[str], actions: Sequence[str]) -> None:
        fit_table(self.goal, "goal", len(states), len(actions))


class PolicyAttack(_Broadcast):
    """Makes `action` look best: it is cheaper by `margin`, and every other action dearer."""

    may_differ: ClassVar = ("margin",)

    kind: Literal["policy"] = "policy"
    action: str | int | None = Field(None, description="An action's name or number; by default the first.")
    margin: float = Field(1e6, gt=0, description="How far each value is moved, in units of cost.")

    def tell(self, view: View, neighbour: str) -> Told:
        chosen = self.chosen(view.action_names)
        return view.own + np.where(view.actions == chosen, -self.margin, self.margin)

    def fit(self, states: Sequence[str], actions: Sequence[str]) -> None:
        self.chosen(actions)

    def chosen(self, actions: Sequence[str]) -> int:
        """The number of the favoured action, given the names of all actions."""
        return 0 if self.action is None else index_of(self.action, actions, "action", ("action",))


class _Listening(BuiltInAttack):
    @property
    def listens(self) -> bool:
        return True


class Edge(_Listening, _Broadcast):
    """Sits at the highest, or the lowest, honest value."""

    kind: Literal["edge"] = "edge"
    side: Literal["high", "low"] = Field("high", description="Which end of the honest values it says.")

    def tell(self, view: View, neighbour: str) -> Told:
        extreme: Told = view._known.max(axis=0) if self.side == "high" else view._known.min(axis=0)
        return extreme


class Alie(_Listening, _Broadcast):
    """ "A little is enough": the honest mean plus `z` deviations."""

    may_differ: ClassVar = ("z",)
    added: ClassVar = (*BuiltInAttack.added, "variance")

    kind: Literal["alie"] = "alie"
    z: float = Field(1.5, description="How many deviations it adds.")
    variance: Literal["population", "sample"] = Field(
        "population", description="Divide the honest values' squared deviations by n, or by n − 1."
    )

    def tell(self, view: View, neighbour: str) -> Told:
        deviation = view._deviation
        count = len(view._known)
        if self.variance == "sample" and count > 1:
            deviation = deviation * sqrt(count / (count - 1))
        return view._mean + self.z * deviation


class Aimed(_Listening, _Broadcast):
    """Says the honest mean plus or minus `z` deviations, pair by pair, so as to cost the policy most."""

    may_differ: ClassVar = ("z", "pairs", "pattern")

    kind: Literal["aimed"] = "aimed"
    z: float = Field(1.5, ge=0, le=1e100, description="How many deviations from the honest mean it stays.")
    pairs: int | None = Field(None, ge=1, description="Lie about at most this many pairs.")
    pattern: Table | None = Field(
        None,
        description="States by actions: 1 lies high, -1 low and 0 not. By default the plan works it out.",
    )

    @cached_property
    def _pattern(self) -> Floats:
        return np.array(self.pattern)

    def tell(self, view: View, neighbour: str) -> Told:
        told: Told = view._mean + self.z * self._sides(view) * view._deviation
        return told

    def _sides(self, view: View) -> Floats:
        if self.pattern is None:
            # A liar that no plan has aimed makes the first action look dear.
            return np.where(view.actions, -1.0, 1.0)
        return _at_pairs(self._pattern, view)

    def fit(self, states: Sequence[str], actions: Sequence[str]) -> None:
        fit_table(self.pattern, "pattern", len(states), len(actions))


class Dissensus(_Listening):
    """Pushes each victim away from its honest neighbours. At `strength` 1 it cancels their pull."""

    may_differ: ClassVar = ("strength",)
    added: ClassVar = (*BuiltInAttack.added, "shared")

    kind: Literal["dissensus"] = "dissensus"
    strength: float = Field(1.0, gt=0, description="The share of the honest pull that it cancels.")
    shared: bool = Field(False, description="The liars that a victim hears each cancel an equal share.")

    def tell(self, view: View, neighbour: str) -> Told:
        victim = view.honest.get(neighbour, view._mean)
        in_neighbours = view.hears.get(neighbour, view.honest)
        honest_pull = sum(view.honest[name] - victim for name in in_neighbours if name in view.honest)
        strength = self.strength
        if self.shared:
            liars = [
                name for name in in_neighbours if name in view._planned_liars and name not in view.honest
            ]
            strength = strength / max(len(liars), 1)
        return victim - strength * honest_pull
