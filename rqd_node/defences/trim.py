"""The paper's defence: drop the F highest values above a node's own, and the F lowest below."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats, Ints
from rqd_node.defences.base import WIDE, BuiltInDefence


def plain_trimmed_pull(own: float, heard: list[float], f: int) -> float:
    """The definition, for one entry: Σ (Q_l − Q) over the neighbours that trimming keeps.

    The rest of this file computes the same for a whole round at once, and is tested against this.
    """
    above = sorted(value for value in heard if value > own)
    below = sorted(value for value in heard if value < own)
    kept = below[f:] + above[: max(len(above) - f, 0)]
    return sum(value - own for value in kept)


# From this many values heard on, a knockout needs markedly fewer comparisons than sieves. It sums in another
# order, so this number is part of the stored format: with another, stored runs no longer replay exactly.
MANY = 12
# This many columns at a time stay in the processor's cache.
STRIP = 16384


def trimmed_pull(own: Floats, heard: Floats, f: int) -> Floats:
    """`plain_trimmed_pull` for all of `own` (width, ...) and `heard` (rows, width, ...), without sorting.

    Each gap passes through `f` sieves that hold back the largest gap so far, and `f` that hold back the
    smallest, and let through what they held before. A sieve starts out holding 0, so it only ever keeps a
    gap on its own side. What is left in the sieves is never added: 1e300 cannot wipe out the honest digits.
    The width of a round never changes the order of a sum, so it changes no bit.
    """
    if own.size > STRIP and len(own) > 1:
        pairs = max(STRIP * len(own) // own.size, 1)
        strips = (slice(first, first + pairs) for first in range(0, len(own), pairs))
        return np.concatenate([trimmed_pull(own[strip], heard[:, strip], f) for strip in strips])
    rows = len(heard)
    if f == 1 and rows >= MANY:
        return _by_knockout(own, heard)
    if f > rows:
        f = rows
    if own.size >= WIDE:
        return _row_by_row(own, heard, f)
    if own.size == 1:
        return np.array(_one_entry(own.item(), heard.ravel().tolist(), f), ndmin=own.ndim)
    return _all_rows(own, heard, f)


def _one_entry(own: float, heard: list[float], f: int) -> float:
    """The sieves without numpy, which is quicker for the single value of a live run's round."""
    highest = [0.0] * f
    lowest = [0.0] * f
    total = 0.0
    for value in heard:
        gap = value - own
        for sieve in range(f):
            if gap > highest[sieve]:
                gap, highest[sieve] = highest[sieve], gap
            elif gap < lowest[sieve]:
                gap, lowest[sieve] = lowest[sieve], gap
        total += gap
    return total


def _all_rows(own: Floats, heard: Floats, f: int) -> Floats:
    """The sieves with few calls into numpy.

    What a sieve holds at a row is a running extreme of those before.
    """
    padded = np.zeros((len(heard) + 1, *own.shape))
    gaps = padded[1:]
    earlier = padded[:-1]
    np.subtract(heard, own, gaps)
    for _ in range(f):
        np.minimum(gaps, np.maximum.accumulate(earlier), out=gaps)
        np.maximum(gaps, np.minimum.accumulate(earlier), out=gaps)
    total: Floats = np.add.accumulate(padded)[-1]
    return total


def sieved(own: Floats, heard: Floats, f: int) -> Iterator[Floats]:
    """For each row of `heard` after the first `f`, what passes the sieves: gaps that trimming keeps, or 0.

    The same array, in the shape of `own`, is yielded each time, so use it before you ask for the next.
    """
    gap, passed, *held = np.empty((2 + 2 * f, *own.shape))
    sieves = list(zip(held[:f], held[f:], strict=True))
    # numpy compares with an array three times as fast as with a number.
    zeros = np.zeros(own.shape)
    for number, row in enumerate(heard):
        np.subtract(row, own, gap)
        is_last = number == len(heard) - 1
        for highest, lowest in sieves[:number]:
            np.minimum(gap, highest, out=passed)
            if not is_last:
                np.maximum(gap, highest, out=highest)
            np.maximum(passed, lowest, out=gap)
            if not is_last:
                np.minimum(passed, lowest, out=lowest)
        if number < f:
            # This sieve is still empty, so it keeps the gap, and only a 0 would pass.
            np.maximum(gap, zeros, out=sieves[number][0])
            np.minimum(gap, zeros, out=sieves[number][1])
        else:
            yield gap


def _row_by_row(own: Floats, heard: Floats, f: int) -> Floats:
    """The sieves with little memory, which is quicker for a wide round."""
    total = np.zeros(own.shape)
    for gap in sieved(own, heard, f):
        total += gap
    return total


def _by_knockout(own: Floats, heard: Floats) -> Floats:
    """For F = 1. Values are compared in pairs until a highest and a lowest are left, and all losers count."""
    half = len(heard) // 2
    total = np.zeros(own.shape)
    for win, lose in ((np.maximum, np.minimum), (np.minimum, np.maximum)):
        left = win(heard[:half], heard[half : 2 * half])
        while matches := len(left) // 2:
            first = left[:matches]
            second = left[-matches:]
            for loser in lose(first, second):
                total += loser
            win(first, second, out=first)
            left = left[:-matches]
        # The node's own value plays last, so a winner on the wrong side of it counts too.
        last = win(own, heard[-1]) if len(heard) % 2 else own
        total += lose(left[0], last)
    return total - 2 * half * own


def times_trimmed(own: Floats, heard: Floats, f: int) -> Ints:
    """How many values of each row trimming drops: (rows, ...) for `heard` of the shape (rows, width, ...)."""
    counts = np.zeros((len(heard), *own.shape[1:]), np.intp)
    row_numbers = np.arange(len(heard)).reshape(-1, *[1] * own.ndim)
    for gaps in (heard - own, own - heard):
        for _ in range(min(f, len(heard))):
            dropped = (row_numbers == gaps.argmax(axis=0)) & (gaps > 0)
            counts += dropped.sum(axis=1)
            gaps[dropped] = 0
    return counts


class Trim(BuiltInDefence):
    """For each entry, drops the `f` highest values above the node's own, and the `f` lowest below it."""

    since_version_1: ClassVar = True

    kind: Literal["trim"] = "trim"
    f: int = Field(1, ge=0, description="How many values are dropped on each side.")

    def pull(self, own: Floats, heard: Floats) -> Floats:
        return trimmed_pull(own, heard, self.f)

    def max_faulty(self) -> int:
        return self.f if self.guard is None else self.guard

    def overruled(self, own: Floats, heard: Floats) -> Ints:
        return times_trimmed(own, heard, self.f)


class NoDefence(BuiltInDefence):
    """Plain QD-learning."""

    since_version_1: ClassVar = True

    kind: Literal["none"] = "none"

    def pull(self, own: Floats, heard: Floats) -> Floats:
        return trimmed_pull(own, heard, 0)

    def max_faulty(self) -> int:
        return self.guard or 0
