"""What an attack is, and what it may know."""

from collections.abc import Collection, Hashable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, cast

import numpy as np
from pydantic import Field, model_validator

from rqd_node.arrays import Floats, Ints
from rqd_node.defences.base import sum_rows
from rqd_node.errors import InputError, Key, suggest
from rqd_node.learning import draws
from rqd_node.model import Extended, Model

Table = list[list[float]]
"""A table in the experiment file, with a row for each state and a column for each action."""
Told = Floats | float | None
"""What a liar says to one neighbour: a value for each pair of the round, one value for all, or nothing."""


@dataclass(frozen=True)
class View:
    """What a liar knows in one round. Each array has one entry for each pair of the round: shape (width,).

    When a batch of trials is stepped together, `own` and the `honest` values have the shape (trials, width).

    Example:
        >>> class PraiseFirstAction:
        ...     def tell(self, view, neighbour):
        ...         return view.own - 10.0 * (view.actions == 0)
    """

    round: int
    """The round's number, counted from 0 through all the runs that this one continues."""
    states: Ints
    """The state of each pair."""
    actions: Ints
    """The action of each pair."""
    own: Floats
    """The values that the liar would send if it were honest."""
    honest: Mapping[str, Floats]
    """This round's values of the regular nodes that it heard. Empty unless the attack `listens`."""
    neighbours: Sequence[str]
    """The nodes that hear the liar."""
    hears: Mapping[str, Sequence[str]]
    """The in-neighbours of each of `neighbours`. Empty for a liar that the experiment did not plan."""
    action_names: Sequence[str]
    seed: int
    """The seed from which `noise` draws."""
    state_names: Sequence[str] = ()
    memory: MutableMapping[str, Any] = field(default_factory=dict)
    """Numbers and arrays that last from round to round. They are checkpointed and replayed."""
    _planned_liars: Collection[str] = ()

    def noise(self, neighbour: str) -> Floats:
        """Draws with mean 0 and deviation 1, fixed by the round and the neighbour, so that a run replays."""
        return draws.normal(draws.derive(self.seed, neighbour, self.round), 0, len(self.states))

    @cached_property
    def _known(self) -> Floats:
        """The honest values, (rows, width). A liar that heard nobody goes by its own."""
        return np.array(list(self.honest.values()) or [self.own])

    @cached_property
    def _mean(self) -> Floats:
        mean: Floats = sum_rows(self._known) / len(self._known)
        return mean

    @cached_property
    def _deviation(self) -> Floats:
        gaps = self._known - self._mean
        squares = sum_rows(np.square(gaps, out=gaps))
        deviation: Floats = np.sqrt(squares / len(self._known))
        return deviation


class Attack(Protocol):
    """Chooses a lie for each neighbour. This is the protocol for a user's own attack.

    Give it the attribute `listens = True` to hear the honest values of a round before it speaks, and
    `batched = True` if `tell` also takes a view of many trials at once.

    Example:
        >>> class Exaggerate:
        ...     def tell(self, view, neighbour):
        ...         return 2 * view.own
    """

    def tell(self, view: View, neighbour: str) -> Told:
        """What to tell this neighbour: an array like `view.own`, one number for all, or None for nothing."""
        ...


class Duty(Model):
    """The attack runs in the first `lie` of every `of` rounds. In the others the node says its own values."""

    lie: int = Field(1, ge=1, description="The rounds of each cycle in which the node lies.")
    of: int = Field(ge=1, description="The rounds of one cycle.")

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.lie > self.of:
            raise InputError(f"a node cannot lie in {self.lie} of {self.of} rounds. Lower it.", ("lie",))
        return self


class BuiltInAttack(Extended):
    """An attack as the experiment file describes it. The fields of a subclass are its keys in that file.

    `tell` must also take the view of a batch, and give each trial the bits that the trial would get alone.
    """

    added: ClassVar[tuple[str, ...]] = ("duty", "label")
    may_differ: ClassVar[tuple[str, ...]] = ()
    """The fields in which the attacks of one batch may differ. `joined` says what `tell` then finds there."""

    omniscient: bool = Field(False, description="Hear every regular node, not only the neighbours.")
    duty: Duty | None = Field(None, description="Lie only some of the time, as in {lie: 1, of: 16}.")
    label: str | None = Field(None, min_length=1, description="Its name in tables and figures.")

    def lies_in(self, round_: int) -> bool:
        return self.duty is None or round_ % self.duty.of < self.duty.lie

    @property
    def listens(self) -> bool:
        """Whether the liar waits for a round's honest values before it speaks."""
        return False

    @property
    def attacks_timing(self) -> bool:
        """Whether the experiment should wait in `wary` mode unless it says otherwise."""
        return False

    @property
    def tells_all_alike(self) -> bool:
        """Whether `tell` ignores who the neighbour is, so that one call serves all."""
        return False

    def tell(self, view: View, neighbour: str) -> Told:
        """What to tell this neighbour.

        It must depend on the arguments alone, because the replay asks again.
        """
        return view.own

    def fit(self, states: Sequence[str], actions: Sequence[str]) -> None:
        """Raise InputError unless the settings suit a world with these states and actions."""

    def batch_key(self) -> Hashable | None:
        """Attacks with equal keys can be joined by `for_batch`. None stands for one that must run alone."""
        kinds = tuple(type(getattr(self, name)).__name__ for name in self.may_differ)
        return self.model_dump_json(exclude={"label", *self.may_differ}), kinds

    def for_batch(self, attacks: Sequence[Self]) -> Self:
        """One attack that speaks for all `attacks`, of which this is the first."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        fields |= {name: joined([getattr(each, name) for each in attacks]) for name in self.may_differ}
        return cast(Self, self.model_construct(**fields))


def joined(values: Sequence[Any]) -> Any:
    """One setting of a batch: the value that all share, else a column (trials, 1) of numbers, else a list."""
    if len(set(map(repr, values))) == 1:
        return values[0]
    return np.array(values)[:, None] if isinstance(values[0], float) else list(values)


def index_of(given: str | int, names: Sequence[str], noun: str, key: Key) -> int:
    """The index of a state or an action that is given by its name, or else by its number."""
    text = str(given)
    if text in names:
        return names.index(text)
    if text.isdecimal() and int(text) < len(names):
        return int(text)
    raise InputError(f'no {noun} "{given}". {suggest(text, names)}', key)


def fit_table(value: float | Table | None, key: str, states: int, actions: int) -> None:
    """Raise InputError at `key` if `value` is a table of another shape than the world's."""
    if isinstance(value, list) and (len(value) != states or any(len(row) != actions for row in value)):
        raise InputError(
            f"give a number, or a table of {states} rows (states) by {actions} (actions).", (key,)
        )
