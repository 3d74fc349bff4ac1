"""Whom to wait for, and for how long. Nodes and the controller follow the same rules.

A peer that lets a deadline pass is *gone*, and is not waited for until it shows progress. In `wary` mode each
peer also has a budget of one deadline. It is spent while others wait only for that peer, and refills at all
other times. A peer that runs out is *benched*: it is still heard, but not waited for. It comes back on
*probation*, with a small budget that grows only once it has kept up for a while. The bench lasts four times
as long each time, until the peer has let its budget fill up again.
"""

from collections.abc import Collection, Hashable
from typing import Generic, TypeVar

from rqd_node.brief import Waiting
from rqd_node.limits import LONGEST_BENCH

Peer = TypeVar("Peer", bound=Hashable)

# In deadlines: the first bench, and the budget with which a peer comes back from one.
FIRST_BENCH, SECOND_CHANCE = 1 / 16, 1 / 8
_GROWTH = 4
PROBATION = 64
"""In rounds and not in time, which would also pass while the same liar holds up a neighbour."""
_ROUNDING = 1e-6


class Patience(Generic[Peer]):
    def __init__(self, waiting: Waiting, refill: float = 1.0) -> None:
        """A budget regains `refill` seconds in each second."""
        self.deadline, self.wary = waiting.deadline, waiting.mode == "wary"
        self.gone: set[Peer] = set()
        self.benched: dict[Peer, float] = {}
        self.probation: dict[Peer, int] = {}
        """The rounds that each has still to keep up for."""
        self._refill = refill
        self._full_at: dict[Peer, float] = {}
        self._last_bench: dict[Peer, float] = {}

    def _spent(self, peer: Peer, now: float) -> float:
        least = self.deadline * (1 - SECOND_CHANCE) if peer in self.probation else 0.0
        return max(least, (self._full_at.get(peer, now) - now) * self._refill)

    def awaits(self, peer: Peer, now: float) -> bool:
        if peer in self.benched and self.benched[peer] <= now:
            del self.benched[peer]
            self._full_at[peer], self.probation[peer] = now, PROBATION
        return peer not in self.gone and peer not in self.benched

    def kept_up(self, peer: Peer, rounds: int, now: float) -> None:
        if peer in self.probation:
            self._full_at[peer] = now + self._spent(peer, now) / self._refill
            self.probation[peer] -= rounds
            if self.probation[peer] <= 0:
                del self.probation[peer]

    def charge(self, peers: Collection[Peer], since: float, now: float) -> None:
        """These peers share the blame for the wait from `since` until `now`."""
        for peer in peers:
            if not (spent := self._spent(peer, since)):
                self._last_bench.pop(peer, None)
            self._full_at[peer] = now + (spent + (now - since) / len(peers)) / self._refill

    def runs_out(self, peers: Collection[Peer], since: float) -> float:
        """When the first of these has no budget left, if they are charged from `since` on."""
        spent = max(self._spent(peer, since) for peer in peers)
        return since + max(0.0, self.deadline - spent) * len(peers)

    def bench_spent(self, peers: Collection[Peer], now: float) -> list[Peer]:
        spent = [peer for peer in peers if self._spent(peer, now) >= self.deadline - _ROUNDING]
        for peer in spent:
            self.probation.pop(peer, None)
            longer = _GROWTH * self._last_bench.get(peer, self.deadline * FIRST_BENCH / _GROWTH)
            self._last_bench[peer] = min(longer, self.deadline * LONGEST_BENCH)
            self.benched[peer] = now + self._last_bench[peer]
        return spent
