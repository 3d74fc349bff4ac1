"""Screening: leave out up to F whole neighbours, where trimming leaves out F values on each side.

A node keeps a running distance for each neighbour. It suspects a neighbour whose distance is far beyond that
of all but F others, leaves that neighbour out, and trims only as much as the remaining liars call for.
docs/method.md has the details.

Distances are measured in *half-widths*: half the usual width of the range of values that trimming keeps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Bools, Floats, Ints
from rqd_node.defences.base import BuiltInDefence, squared_lengths, sum_rows
from rqd_node.defences.guard import guarded, trimmed_with_range
from rqd_node.defences.state import Defender, Round, most_senders
from rqd_node.defences.trim import times_trimmed, trimmed_pull

CAP = 128.0
"""The most half-widths that one value adds to a distance, so that suspicion can end."""
FLOOR = 0.5
"""The least distance, in half-widths, against which the others are measured."""
MARGIN = 3.0
"""How many widths beyond the kept range a value still counts in full, while F neighbours are suspected."""
EVIDENCE = 32
"""The values that must have been heard from a neighbour before it is suspected."""
SILENCE = 16
"""The rounds after which a silent neighbour gives up its place in the ranking, until it speaks again."""

_PER_SENDER = ("squares", "values", "silence")


class Screen(BuiltInDefence):
    """Leaves out up to `f` neighbours that stay far from the others, and trims for any liars that remain."""

    kind: Literal["screen"] = "screen"
    f: int = Field(1, ge=0, description="How many neighbours may be suspected at once.")
    threshold: float = Field(16.0, gt=1, description="How many times the next distance a suspect's must be.")
    memory: float = Field(50.0, ge=1, description="About how many rounds a distance looks back.")

    def start(self, defenders: Sequence[Defender]) -> "ScreenState":
        return ScreenState(self, defenders)

    def max_faulty(self) -> int:
        return self.f if self.guard is None else self.guard

    def pull(self, own: Floats, heard: Floats) -> Floats:
        """The pull while nobody is suspected, which is that of trimming."""
        return trimmed_pull(own, heard, self.f)

    def overruled(self, own: Floats, heard: Floats) -> Ints:
        return times_trimmed(own, heard, self.f)


class _Sums:
    """Named views of the running sums of some nodes, which lie in one array (3 * senders + 2, nodes).

    Old rounds fade from every sum but `silence`.
    """

    def __init__(self, array: Floats) -> None:
        by_sender = array[:-2].reshape(len(_PER_SENDER), -1, array.shape[1])
        self.squares = by_sender[0]
        """The squared distances of each sender's values from the centre, (senders, nodes)."""
        self.values = by_sender[1]
        """The number of values in `squares`, (senders, nodes)."""
        self.silence = by_sender[2]
        """The rounds since each sender was last heard, (senders, nodes)."""
        self.widths = array[-2]
        """The widths of the kept ranges, each divided by its step size, (nodes,)."""
        self.pairs = array[-1]
        """The number of widths in `widths`, (nodes,)."""


@dataclass(slots=True)
class _Trimmed:
    """What trimming makes of a round. Each array has the shape (width, nodes)."""

    pull: Floats
    low: Floats
    """The least of 0 and the gaps that trimming keeps."""
    high: Floats
    """The largest of 0 and the gaps that trimming keeps."""


class ScreenState:
    """The running distances of every defender's senders. This is a `DefenceState`."""

    remembers = True

    def __init__(self, settings: Screen, defenders: Sequence[Defender]) -> None:
        self._settings = settings
        self._defenders = defenders
        self._slots = most_senders(defenders)
        self._sums = np.zeros((len(_PER_SENDER) * self._slots + 2, len(defenders)))
        for node, defender in enumerate(defenders):
            for key, row in self._rows_by_key(node).items():
                self._sums[row, node] = defender.memory.get(key, 0)
        # Once a large block is freed, glibc stops handing each round's scratch memory back to the kernel.
        np.empty(2**19)

    def _rows_by_key(self, node: int) -> dict[str, int]:
        """The row of each stored number.

        Keys hold the senders' names, so they carry over to another graph.
        """
        rows = {"widths": -2, "pairs": -1}
        for part, kind in enumerate(_PER_SENDER):
            for slot, name in enumerate(self._defenders[node].senders):
                rows[f"{kind}/{name}"] = part * self._slots + slot
        return rows

    def memory(self, node: int) -> dict[str, float]:
        return {key: self._sums[row, node] for key, row in self._rows_by_key(node).items()}

    def pull(
        self, own: Floats, heard: Floats, slots: Ints, nodes: Ints, round_: Round
    ) -> tuple[Floats, Floats]:
        everyone = len(nodes) == len(self._defenders)
        array = self._sums if everyone else np.ascontiguousarray(self._sums[:, nodes])
        sums = _Sums(array)
        # Indexing an array (senders, nodes) with this gives the senders that were heard, as (rows, nodes).
        speakers = slots, np.arange(len(nodes))
        # One allocation serves throughout, since fresh memory costs more than the arithmetic.
        gaps, scratch = np.empty((2, *heard.shape))
        np.subtract(heard, own, out=gaps)
        trimmed = _Trimmed(*trimmed_with_range(own, heard, self._settings.f))

        sums.silence += 1
        sums.silence[speakers] = 0
        if len(gaps) > self._settings.f:
            self._add_distances(sums, speakers, own, gaps, trimmed, round_.step, scratch)
        if not everyone:
            self._sums[:, nodes] = array
        scores = self._scores(sums)
        return self._pull_without(scores >= 1, speakers, gaps, trimmed, scratch), scores

    def _add_distances(
        self,
        sums: _Sums,
        speakers: tuple[Ints, Ints],
        own: Floats,
        gaps: Floats,
        trimmed: _Trimmed,
        step: Floats | float,
        scratch: Floats,
    ) -> None:
        """Fade the running sums, and add this round's `gaps`, which have the shape (rows, width, nodes)."""
        keep = 1 - 1 / self._settings.memory
        # Nodes differ in proportion to a pair's step size, which on a walk is each pair's own.
        sums.widths[:] = keep * sums.widths + np.add.accumulate((trimmed.high - trimmed.low) / step)[-1]
        sums.pairs[:] = keep * sums.pairs + len(own)
        rounding = 1e-9 * np.abs(own) + 1e-300
        half_width = sums.widths / (2 * sums.pairs) * step + rounding
        # The mean of the node and all whom it heard, with each trimmed value at the kept range's end.
        centre = (trimmed.pull + self._settings.f * (trimmed.low + trimmed.high)) / (len(gaps) + 1)

        distances = np.subtract(gaps, centre, out=scratch)
        np.abs(distances, out=distances)
        np.minimum(distances, CAP * half_width, out=distances)
        np.multiply(distances, 1 / half_width, out=distances)
        sums.squares[speakers] = keep * sums.squares[speakers] + squared_lengths(distances)
        sums.values[speakers] = keep * sums.values[speakers] + len(own)

    def _scores(self, sums: _Sums) -> Floats:
        """Each sender's distance, as a share of the distance that makes a suspect, (senders, nodes)."""
        settings = self._settings
        distances = np.sqrt(sums.squares / np.maximum(sums.values, 1)) * (sums.silence <= SILENCE)
        # With at most F liars, the (F + 1)-th largest distance is no larger than an honest node's.
        usual = np.sort(distances, axis=0)[-1 - settings.f] if len(distances) > settings.f else 0
        heard_enough = sums.values >= min(EVIDENCE, settings.memory / 2)
        scores: Floats = distances * heard_enough / (settings.threshold * np.maximum(usual, FLOOR))
        return scores

    def _pull_without(
        self, suspected: Bools, speakers: tuple[Ints, Ints], gaps: Floats, trimmed: _Trimmed, scratch: Floats
    ) -> Floats:
        """The pull without the senders that are `suspected`, (senders, nodes). This overwrites `gaps`."""
        f = self._settings.f
        pull = trimmed.pull
        suspects = suspected.sum(axis=0)
        counts = set(suspects.tolist()) - {0}
        if counts:
            gaps.transpose(0, 2, 1)[suspected[speakers]] = 0
        # Nodes with equally many suspects are computed together.
        for count in counts:
            if count < f:
                rest = trimmed_pull(np.zeros(pull.shape), gaps, f - count)
            else:
                # The margin limits a liar that hides while an honest node is suspected.
                margin = MARGIN * (trimmed.high - trimmed.low)
                np.maximum(gaps, trimmed.low - margin, out=scratch)
                np.minimum(scratch, trimmed.high + margin, out=scratch)
                rest = sum_rows(scratch)
            safe = guarded(rest, trimmed.pull, trimmed.low, trimmed.high, len(gaps))
            pull = np.where(suspects == count, safe, pull)
        return pull
