"""A block of steps, and where each step of a walk finds its inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rqd_node.arrays import Floats, Ints


@dataclass(frozen=True)
class Walk:
    """A walk's steps, sorted by round. Values live in *cells*: the table, 0, infinity, and then one per step.

    Each step reads the cell of the latest earlier step at a pair, or the table's if there is none. So a round
    sees what the step-by-step algorithm would, whatever later steps were put into earlier rounds.
    """

    order: Ints
    """Each step's place in time."""
    bounds: list[int]
    """Round i has the steps from bounds[i] up to bounds[i + 1]."""
    pair: Ints
    earlier_visits: Ints
    own: Ints
    future: Ints
    """Steps by actions: the cells of the next state."""
    visited: Ints
    """The distinct pairs."""
    visits: Ints
    last: Ints
    """The cell of the last step at each of those."""


@dataclass(frozen=True)
class Block:
    shape: tuple[int, int]
    number: int
    start: int
    """The position before its first unit."""
    units: int
    first_round: int
    rounds: int
    snapshot: bool
    outcome: Ints
    """For each step, in the order of time: the next state, plus the number of states if the episode ended."""
    pair: Ints | None = None
    """None for sweeps, which go through all pairs in order."""
    round: Ints | None = None
    """Each step's round, counted from the block's first."""
    public_cost: Floats | None = None
    stamp: float | None = None
    """The controller's clock when the steps were taken, if they were sent at once."""

    @property
    def end(self) -> int:
        return self.start + self.units

    @cached_property
    def walk(self) -> Walk:
        assert self.pair is not None and self.round is not None
        return _lay_out(self.shape, self.pair.astype(np.intp), self.outcome.astype(np.intp), self.round)


def _lay_out(shape: tuple[int, int], pair: Ints, outcome: Ints, round_of: Ints) -> Walk:
    (states, actions), count = shape, len(pair)
    zero = states * actions
    order = _stable_order(round_of)
    cell = np.empty(count, np.intp)
    cell[order] = np.arange(zero + 2, zero + 2 + count)

    by_pair = _stable_order(pair)
    pairs, cells = pair[by_pair], cell[by_pair]
    first = np.flatnonzero(np.diff(pairs, prepend=-1))
    visits = np.diff(first, append=count)
    own, earlier = np.empty((2, count), np.intp)
    own[by_pair] = np.where(np.diff(pairs, prepend=-1) == 0, np.roll(cells, 1), pairs)
    earlier[by_pair] = np.arange(count) - np.repeat(first, visits)

    # Asking in sorted order keeps the search in the cache.
    by_outcome = _stable_order(outcome)
    wanted = outcome[by_outcome] * actions + np.arange(actions)[:, None]
    latest = np.searchsorted(pairs * count + by_pair, wanted * count + by_outcome) - 1
    found = np.where((latest >= 0) & (pairs[latest] == wanted), cells[latest], np.minimum(wanted, zero))
    future = np.empty((count, actions), np.intp)
    future[cell[by_outcome] - zero - 2] = found.T

    bounds = [0, *np.bincount(round_of).cumsum().tolist()]
    last = cells[first + visits - 1]
    return Walk(order, bounds, pair[order], earlier[order], own[order], future, pairs[first], visits, last)


def _stable_order(values: Ints) -> Ints:
    # numpy sorts 16-bit numbers by radix, several times faster.
    return np.argsort(values.astype(np.uint16) if values.max() < 2**16 else values, kind="stable")
