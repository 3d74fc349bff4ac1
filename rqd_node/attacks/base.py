"""What an attack is, and what it may know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats, Ints
from rqd_node.errors import InputError
from rqd_node.learning import draws
from rqd_node.model import Model

Table = list[list[float]]
Told = Floats | float | None


@dataclass(frozen=True)
class View:
    """What a liar knows in one round. Arrays have one entry for each pair of the round."""

    round: int
    states: Ints
    actions: Ints
    own: Floats
    """The values that the liar would send if it were honest."""
    honest: Mapping[str, Floats]
    """This round's values of the regular nodes that it heard. Empty unless the attack `listens`."""
    neighbours: Sequence[str]
    """The nodes that hear the liar."""
    hears: Mapping[str, Sequence[str]]
    """Whom each of those hears. Empty for a liar that the experiment did not plan."""
    action_names: Sequence[str]
    seed: int

    def noise(self, neighbour: str) -> Floats:
        """Draws with mean 0 and deviation 1, fixed by the round and the neighbour, so that a run replays."""
        return draws.normal(draws.derive(self.seed, neighbour, self.round), 0, len(self.own))

    @cached_property
    def _known(self) -> Floats:
        return np.array(list(self.honest.values()) or [self.own])

    @cached_property
    def _mean(self) -> Floats:
        mean: Floats = np.add.accumulate(self._known)[-1] / len(self._known)
        return mean


class Attack(Protocol):
    """Chooses a lie for each neighbour. This is the protocol for a user's own attack.

    Give it the attribute `listens = True` to hear the honest values of a round before it speaks.
    """

    def tell(self, view: View, neighbour: str) -> Told:
        """A value for each pair of the round, or one for all. None says nothing."""
        ...


class BuiltInAttack(Model):
    omniscient: bool = Field(False, description="Hear every regular node, not only the neighbours.")

    @property
    def listens(self) -> bool:
        return False

    @property
    def attacks_timing(self) -> bool:
        """Whether the experiment should wait in `wary` mode unless it says otherwise."""
        return False

    def tell(self, view: View, neighbour: str) -> Told:
        return view.own

    def fit(self, states: int, actions: Sequence[str]) -> None:
        """Raise InputError unless the settings suit a world of this shape."""


def fit_table(value: float | Table | None, key: str, states: int, actions: int) -> None:
    if isinstance(value, list) and (len(value) != states or any(len(row) != actions for row in value)):
        raise InputError(
            f"give a number, or a table of {states} rows (states) by {actions} (actions).", (key,)
        )
