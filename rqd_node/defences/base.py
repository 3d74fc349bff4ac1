"""What a defence is: the protocol for a user's defence, and the base class of the built-in ones."""

from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats, Ints
from rqd_node.defences.state import DefenceState, Defender
from rqd_node.model import Extended

WIDE = 128
"""Below this many values per round, numpy's cost per call outweighs its cost per value."""
_SIDE_BY_SIDE = 16
"""From so many sums of so many terms on, it is quickest to let numpy work on all the sums at once."""
FAR = 1e140
"""Gaps are cut off here before they are squared, so that distances stay finite."""


class Defence(Protocol):
    """Decides how far the neighbours move a node. This is the protocol for a user's own defence.

    A defence that needs its neighbours' names or a memory has `aggregate(view)` in place of `pull`. That
    method gets a `DefenceView`, and returns the same as `pull`.

    With the attribute `batched = True`, `pull` serves many nodes in one call. `own` and the result then have
    the shape (nodes, width), and `heard` has (rows, nodes, width).

    Example:
        >>> class Clipped:
        ...     def pull(self, own, heard):
        ...         return sum((heard - own).clip(-0.1, 0.1))
    """

    def pull(self, own: Floats, heard: Floats) -> Floats:
        """The total pull on each value, which the rule multiplies by the consensus step size.

        Args:
            own: The node's value for each pair of the round, with the shape (width,).
            heard: A row of finite values for each neighbour that was heard, with the shape (rows, width).
                There is at least one row.

        Returns:
            An array with the shape (width,).
        """
        ...


@dataclass(frozen=True)
class DefenceView:
    """What the `aggregate` method of a user's defence knows in one round.

    Example:
        >>> class IgnoreFurthest:
        ...     def aggregate(self, view):
        ...         gaps = view.heard - view.own
        ...         furthest = abs(gaps).max(axis=1).argmax()
        ...         return sum(gaps) - gaps[furthest]
    """

    own: Floats
    """The node's value for each pair of the round, with the shape (width,)."""
    heard: Floats
    """A row of finite values for each neighbour that was heard, with the shape (rows, width)."""
    names: Sequence[str]
    """The sender of each row of `heard`."""
    neighbours: Sequence[str]
    """All in-neighbours of this round, heard or not."""
    node: str
    """The name of the node that is being defended."""
    round: int
    """The round's number, counted from 0 through all the runs that this one continues."""
    states: Ints
    """The state of each pair, with the shape (width,)."""
    actions: Ints
    """The action of each pair, with the shape (width,)."""
    step: Floats
    """The innovation step size of each pair, with the shape (width,)."""
    memory: MutableMapping[str, Any]
    """Numbers and arrays that last from round to round. They are checkpointed and replayed."""
    suspect: Callable[[str, float], None]
    """Reports a neighbour's score. A neighbour whose score is 1 or more is suspected."""


class BuiltInDefence(Extended):
    """A defence as the experiment file describes it. The fields of a subclass are its keys in that file.

    A defence without a memory defines `pull(own, heard)`, as the protocol `Defence` does. A defence with a
    memory also overrides `start`.

    `pull` and `overruled` must also take many nodes at once: `own` then has the shape (width, nodes), `heard`
    has (rows, width, nodes), and each node must get the bits that it would get alone.
    """

    added: ClassVar[tuple[str, ...]] = ("guard", "label")
    since_version_1: ClassVar[bool] = False
    """Whether a node that reads only version 1 of the bundle knows this defence."""

    guard: int | None = Field(None, ge=0, description="Enforce the envelope against this many liars.")
    label: str | None = Field(None, min_length=1, description="Its name in tables and figures.")

    @property
    def added_in_use(self) -> list[str]:
        if self.since_version_1:
            return super().added_in_use
        return [*super().added_in_use, "kind"]

    def start(self, defenders: Sequence[Defender]) -> DefenceState | None:
        """The defence's state for these nodes, or None if `pull` needs nothing but the round's values."""
        return None

    def max_faulty(self) -> int | None:
        """The number of liars per neighbourhood for which the envelope is proved; None if it never is."""
        return self.guard

    def overruled(self, own: Floats, heard: Floats) -> Ints | None:
        """How many values of each row did not count in full, (rows,); None if the defence cannot tell."""
        return None


def sum_rows(rows: Floats) -> Floats:
    """The sum over the first axis, added in the order of the rows.

    `np.sum` picks its order by the array's shape, so one node's bits would depend on how many are computed
    together.
    """
    if len(rows) >= _SIDE_BY_SIDE and rows[0].size >= _SIDE_BY_SIDE and rows.flags.c_contiguous:
        # numpy adds in order along any axis but the one that is fastest in memory. Adding −0 changes no bit.
        return np.asarray(np.add.reduce(rows, initial=-0.0))
    if rows.size < WIDE * len(rows):
        total: Floats = np.add.accumulate(rows)[-1]
        return total
    total = rows[0].copy()
    for row in rows[1:]:
        total += row
    return np.asarray(total)


def squared_lengths(rows: Floats) -> Floats:
    """The sum of squares of each row: (rows, width, ...) gives (rows, ...). This overwrites `rows`."""
    np.square(rows, out=rows)
    # Folding is faster than a running sum, and its order too depends only on the width.
    while (half := rows.shape[1] // 2) > 128:
        rows[:, :half] += rows[:, -half:]
        rows = rows[:, :-half]
    if rows.ndim == 3 and rows.shape[2] >= _SIDE_BY_SIDE and rows.flags.c_contiguous:
        # Along any axis but the one that is fastest in memory, numpy adds in order.
        return np.asarray(np.add.reduce(rows, axis=1))
    lengths: Floats = np.add.accumulate(rows, axis=1)[:, -1]
    return lengths
