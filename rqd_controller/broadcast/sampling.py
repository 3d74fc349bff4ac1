"""Steps drawn from a world's table. They depend on the seed and the position, not on where blocks end."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rqd_controller.broadcast.course import Course
from rqd_controller.worlds.model import Dynamics
from rqd_node.arrays import Floats, Ints
from rqd_node.learning import draws
from rqd_node.learning.block import Block


@dataclass(frozen=True)
class Cursor:
    """Where a block starts."""

    number: int = 0
    position: int = 0
    round: int = 0
    states: tuple[int, ...] = ()
    """Each walker's state, and the steps of its episode so far."""
    ages: tuple[int, ...] = ()


def schedule(pairs: list[int], outcomes: list[int], actions: int) -> Ints:
    """Each step's round: one after the latest step at its own pair, or at any pair of its next state."""
    after_pair: dict[int, int] = {}
    after_state: dict[int, int] = {}
    of_pair, of_state, rounds = after_pair.get, after_state.get, []
    for pair, outcome in zip(pairs, outcomes, strict=True):
        # An outcome that ends the episode is no state's number, so it depends on nothing.
        round_, other = of_pair(pair, 0), of_state(outcome, 0)
        if other > round_:
            round_ = other
        rounds.append(round_)
        after_pair[pair] = round_ + 1
        if of_state(state := pair // actions, 0) <= round_:
            after_state[state] = round_ + 1
    return np.array(rounds)


def walk_block(
    course: Course, cursor: Cursor, pairs: list[int], outcomes: list[int], costs: Floats | None = None
) -> Block:
    shape, (_, snapshot) = course.terms.space.shape, course.block_end(cursor.position)
    rounds = schedule(pairs, outcomes, shape[1])
    counts = cursor.number, cursor.position, len(pairs), cursor.round, int(rounds.max()) + 1
    return Block(shape, *counts, snapshot, np.array(outcomes), np.array(pairs), rounds, costs)


class Sampler:
    def __init__(self, course: Course, dynamics: Dynamics) -> None:
        self._course, self._dynamics = course, dynamics
        self._outcome: NDArray[Any] = (dynamics.next_state + dynamics.states * dynamics.terminated).astype(
            np.uint32
        )
        self._first, self._last = dynamics.offsets[:-1], dynamics.offsets[1:] - 1
        counts, total = np.diff(dynamics.offsets), np.cumsum(dynamics.probability)
        self._most = int(counts.max())
        self._cumulative = total - np.repeat(np.append(0, total)[self._first], counts)
        # No draw gets past a pair's last outcome, however its probabilities were rounded.
        self._cumulative[self._last] = 2.0
        self._starts = np.flatnonzero(dynamics.start)
        self._start_cumulative = np.cumsum(dynamics.start[self._starts])[:-1]

    def _draw(self, name: str, position: int, count: int) -> Floats:
        return draws.uniform(draws.derive(self._course.seed, name), position, count)

    def _start_states(self, name: str, position: int, count: int) -> list[int]:
        drawn = np.searchsorted(self._start_cumulative, self._draw(name, position, count), "right")
        states: list[int] = self._starts[drawn].tolist()
        return states

    def first(self) -> Cursor:
        walkers = self._course.walkers if self._course.terms.sampling == "walk" else 0
        return Cursor(states=tuple(self._start_states("first", 0, walkers)), ages=(0,) * walkers)

    def block(self, cursor: Cursor) -> tuple[Block, Cursor]:
        """The block that starts at `cursor`, and the cursor after it."""
        end, snapshot = self._course.block_end(cursor.position)
        units = end - cursor.position
        if self._course.terms.sampling == "walk":
            return self._walk(cursor, units)
        counts = cursor.number, cursor.position, units, cursor.round, units
        block = Block(self._course.terms.space.shape, *counts, snapshot, self._sweeps(cursor.position, units))
        return block, Cursor(cursor.number + 1, end, end)

    def blocks(self) -> Iterator[Block]:
        cursor = self.first()
        while cursor.position < self._course.terms.length:
            block, cursor = self.block(cursor)
            yield block

    def _sweeps(self, position: int, units: int) -> Ints:
        pairs = len(self._first)
        if self._most == 1:
            return np.tile(self._outcome, units)
        luck = self._draw("outcome", position * pairs, units * pairs).reshape(units, pairs)
        # A binary search in every pair's outcomes at once.
        chosen = np.tile(self._first, (units, 1))
        for power in reversed(range((self._most - 1).bit_length())):
            probe = np.minimum(chosen + (2**power - 1), self._last)
            chosen += (self._cumulative[probe] <= luck) * 2**power
        outcomes: Ints = self._outcome[chosen.ravel()]
        return outcomes

    def _walk(self, cursor: Cursor, count: int) -> tuple[Block, Cursor]:
        dynamics, start, walkers = self._dynamics, cursor.position, self._course.walkers
        known, actions, horizon = dynamics.states, dynamics.actions, dynamics.horizon
        offsets, outcome_of, cumulative = dynamics.offsets.data, self._outcome.data, self._cumulative.data
        states, ages, pairs, outcomes = list(cursor.states), list(cursor.ages), [], []
        for walker, action, luck, fresh in zip(
            (np.arange(start, start + count) % walkers).tolist(),
            (self._draw("action", start, count) * actions).astype(int).tolist(),
            self._draw("outcome", start, count).tolist(),
            self._start_states("restart", start, count),
            strict=True,
        ):
            pair = states[walker] * actions + action
            outcome = outcome_of[bisect_right(cumulative, luck, offsets[pair], offsets[pair + 1] - 1)]
            pairs.append(pair)
            outcomes.append(outcome)
            ages[walker] += 1
            if outcome >= known or ages[walker] == horizon:
                outcome, ages[walker] = fresh, 0
            states[walker] = outcome
        block = walk_block(self._course, cursor, pairs, outcomes)
        after = Cursor(cursor.number + 1, block.end, cursor.round + block.rounds, tuple(states), tuple(ages))
        return block, after
