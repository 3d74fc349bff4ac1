"""Whom to wait for, and for how long. Nodes and the controller follow the same rules.

A peer that lets a deadline pass is *unresponsive*, and is not waited for until it shows progress. That is all
there is to `patient` mode. But a liar that answers just before each deadline would then slow every round.

So in `wary` mode each peer also has a wait budget of one deadline. It is spent while others wait only for
that peer, and refills at all other times. A peer that runs out is put in *back-off*: it is still heard, but
not waited for. It comes back on *probation*, with a small budget that grows only once it has kept up for a
while. Each back-off lasts four times as long as the last, until the peer has let its budget fill up again.

For example, take a deadline of 2 s, and a peer that alone keeps every round waiting:

    0 s        Its budget is full, at 2 s.
    2 s        The budget is spent. The peer is in back-off for 2 s / 16.
    2.125 s    It is on probation, with a budget of 2 s / 8.
    2.375 s    That is spent too. The next back-off lasts 0.5 s, and the one after it 2 s.
"""

from collections.abc import Collection, Hashable, Sequence
from math import inf
from typing import Generic, TypeVar

from rqd_node.config import NodeConfig, TimingParams
from rqd_node.limits import LONGEST_BACKOFF
from rqd_node.protocol.work import Log, Work

Peer = TypeVar("Peer", bound=Hashable)

FIRST_BACKOFF = 1 / 16
"""The length of a peer's first back-off, in deadlines."""
SECOND_CHANCE = 1 / 8
"""The budget with which a peer comes back from a back-off, in deadlines."""
PROBATION = 64
"""The rounds that a probation lasts. Time would not do: it also passes while a liar holds up a neighbour."""
_GROWTH = 4
_ROUNDING = 1e-6


class FailureDetector(Generic[Peer]):
    """Keeps track of which peers are worth waiting for, by the rules in this module's docstring.

    Ask `awaits` before each wait. In `wary` mode, also `charge` the peers that held a wait up, and call
    `back_off_spent` at the time that `runs_out` gives. The owner adds to and removes from `unresponsive`.
    """

    def __init__(self, timing: TimingParams, refill: float = 1.0) -> None:
        """A budget regains `refill` seconds in each second."""
        self.deadline = timing.deadline
        self.wary = timing.mode == "wary"
        self.unresponsive: set[Peer] = set()
        self.backoff_until: dict[Peer, float] = {}
        """The time at which each peer in back-off comes back."""
        self.probation: dict[Peer, int] = {}
        """The rounds for which each peer on probation still has to keep up."""
        self._refill = refill
        self._full_at: dict[Peer, float] = {}
        """The time at which each peer's budget will be full again, if it is not charged until then.

        One time stands for the whole budget, so that refilling needs no work. `_spent` and `_set_spent`
        convert between that time and the seconds that are missing.
        """
        self._last_backoff: dict[Peer, float] = {}

    def _spent(self, peer: Peer, now: float) -> float:
        """The seconds that are missing from a peer's budget."""
        until_full = self._full_at.get(peer, now) - now
        # On probation, the budget refills only up to the second chance.
        least = self.deadline * (1 - SECOND_CHANCE) if peer in self.probation else 0.0
        return max(least, until_full * self._refill)

    def _set_spent(self, peer: Peer, seconds: float, now: float) -> None:
        self._full_at[peer] = now + seconds / self._refill

    def awaits(self, peer: Peer, now: float) -> bool:
        """Whether to wait for a peer. If its back-off has run out, its probation starts here."""
        if peer in self.backoff_until and self.backoff_until[peer] <= now:
            del self.backoff_until[peer]
            self._set_spent(peer, 0.0, now)
            self.probation[peer] = PROBATION
        return peer not in self.unresponsive and peer not in self.backoff_until

    def shorten_probation(self, peer: Peer, rounds: int, now: float) -> None:
        """Shorten a peer's probation by so many rounds."""
        if peer in self.probation:
            # When the probation ends, the budget must go on from the second chance, and not jump to full.
            self._set_spent(peer, self._spent(peer, now), now)
            self.probation[peer] -= rounds
            if self.probation[peer] <= 0:
                del self.probation[peer]

    def charge(self, peers: Collection[Peer], since: float, now: float) -> None:
        """Take the wait from `since` until `now` out of these peers' budgets, in equal shares."""
        for peer in peers:
            spent = self._spent(peer, since)
            if not spent:
                # A full budget clears the peer's record, so its next back-off is a first one again.
                self._last_backoff.pop(peer, None)
            share = (now - since) / len(peers)
            self._set_spent(peer, spent + share, now)

    def runs_out(self, peers: Collection[Peer], since: float) -> float:
        """When the first of these peers will have no budget left, if all are charged from `since` on."""
        most_spent = max(self._spent(peer, since) for peer in peers)
        least_left = max(0.0, self.deadline - most_spent)
        # Each pays only its share of the wait, so a budget lasts that many times as long.
        return since + least_left * len(peers)

    def back_off_spent(self, peers: Collection[Peer], now: float) -> list[Peer]:
        """Put those of the peers in back-off that have no budget left, and return them."""
        spent = [peer for peer in peers if self._spent(peer, now) >= self.deadline - _ROUNDING]
        for peer in spent:
            self.probation.pop(peer, None)
            if peer in self._last_backoff:
                seconds = min(_GROWTH * self._last_backoff[peer], self.deadline * LONGEST_BACKOFF)
            else:
                seconds = self.deadline * FIRST_BACKOFF
            self._last_backoff[peer] = seconds
            self.backoff_until[peer] = now + seconds
        return spent


class RoundWait:
    """A node's wait for its senders' frames in one round after another. Senders are named by their slots.

    `open` starts a round's wait. `arrived` and `tick` take senders out of `awaited`, and the wait is over
    when that set is empty.
    """

    def __init__(self, config: NodeConfig, work: list[Work]) -> None:
        self.detector: FailureDetector[int] = FailureDetector(config.params.timing)
        self.awaited: set[int] = set()
        """The senders whose frames the open round still waits for."""
        self.opened = 0.0
        """The time at which the wait began."""
        self.senders = config.senders
        self._work = work
        self._most_stragglers = config.rule.possible_liars if self.detector.wary else 0
        self._stragglers_allowed = 0
        """Once at most this many senders are awaited, they are charged for the wait."""
        self._charged_until = 0.0
        self._may_restart = False

    def open(self, behind: Sequence[int], senders: int, now: float) -> None:
        """Start to wait.

        The round has this many `senders`, and the frames of those `behind` have not come.
        """
        detector = self.detector
        if detector.probation:
            for sender in list(detector.probation):
                detector.shorten_probation(sender, 1, now)
        if detector.unresponsive or detector.backoff_until:
            self.awaited = {sender for sender in behind if detector.awaits(sender, now)}
            senders -= len(behind) - len(self.awaited)
        else:
            self.awaited = set(behind)
        if self._most_stragglers:
            # Stragglers are to blame only if they could all be liars, and somebody else has spoken.
            self._stragglers_allowed = min(self._most_stragglers, senders - 1)
        self.opened = now
        self._charged_until = now
        self._may_restart = True

    def restart(self, now: float) -> None:
        """Count the wait from now, once per round.

        The time that the node's own work took is nobody's fault.
        """
        if self._may_restart:
            self.opened = now
            self._charged_until = now
            self._may_restart = False

    def arrived(self, sender: int, now: float) -> None:
        """Stop waiting for an awaited sender, which has spoken."""
        if self._stragglers_allowed:
            self._charge(now)
        self.awaited.remove(sender)

    def _charge(self, now: float) -> None:
        if len(self.awaited) <= self._stragglers_allowed:
            self.detector.charge(self.awaited, self._charged_until, now)
        self._charged_until = now

    @property
    def due(self) -> float:
        """The time at which `tick` gives up on a sender, or infinity if nobody is awaited."""
        if not self.awaited:
            return inf
        deadline = self.opened + self.detector.deadline
        if len(self.awaited) > self._stragglers_allowed:
            return deadline
        return min(deadline, self.detector.runs_out(self.awaited, self._charged_until))

    def tick(self, round_: int, now: float) -> None:
        """Give up on all awaited senders if the deadline has passed, or else on those without a budget."""
        if now < self.due:
            return
        self._charge(now)
        spent = self.detector.back_off_spent(self.awaited, now) if self._stragglers_allowed else []
        if now >= self.opened + self.detector.deadline:
            self.detector.unresponsive |= self.awaited
            self._give_up(sorted(self.awaited), round_, "the deadline passed")
        else:
            self._give_up(spent, round_, "its wait budget ran out")

    def _give_up(self, senders: list[int], round_: int, why: str) -> None:
        self.awaited.difference_update(senders)
        for sender in senders:
            self._work.append(Log(f'round {round_}: going on without "{self.senders[sender]}": {why}'))
