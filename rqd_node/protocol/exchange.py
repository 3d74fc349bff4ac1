"""The rounds of a block. In each, a node sends its values, waits, journals whom it heard, and learns."""

from collections.abc import Collection
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from rqd_node.arrays import Floats
from rqd_node.config import NodeConfig
from rqd_node.errors import Refusal
from rqd_node.learning.agent import Agent
from rqd_node.learning.block import Block
from rqd_node.learning.suspicion import is_sampled, sample_interval
from rqd_node.protocol.checkpoint import Counters
from rqd_node.protocol.entries import Heard
from rqd_node.protocol.frames import HEADER_BYTES, Frames, wire_bytes
from rqd_node.protocol.inbox import Inbox
from rqd_node.protocol.joining import Boundary, encode_offer
from rqd_node.protocol.links import Links
from rqd_node.protocol.wait_policy import RoundWait
from rqd_node.protocol.work import Append, Send, Work

if TYPE_CHECKING:
    from rqd_node.protocol.liar import Liar
    from rqd_node.protocol.tampering import Tampering


class Exchange:
    """Takes one node through the rounds of a block, with one frame to and from each neighbour in each round.

    `begin_block` opens the first round, which sends the node's values. `receive_frame` and `tick` then shrink
    `wait.awaited`, as frames arrive or the deadline passes. Once that set is empty, the caller calls
    `close_round`, which learns from the frames that came and opens the next round. The block is over when
    `rounds_left` is 0.

    A neighbour counts as *heard* only if its frame is for this very round, has the right size, and holds only
    finite numbers. Whom the node heard goes into its journal before its next frame leaves. That is all that
    the judge needs to replay the round.

    The journal holds no values, and gets a record only when the list changes. The judge replays all nodes
    together, and so works out again what each one sent.

    A sender is named by its *slot*, which is its index in `NodeConfig.senders`. A regular node listens to,
    and learns from, just its in-neighbours in the block's graph.
    """

    def __init__(
        self, config: NodeConfig, agent: Agent, counters: Counters, round_: int, work: list[Work]
    ) -> None:
        self._config = config
        self._agent = agent
        self._counters = counters
        self._work = work
        self.senders = config.senders
        self._frames = Frames(config.params)
        self._inboxes = [Inbox(config.params) for _ in self.senders]
        self._records_frames = config.record_frames
        self._sample_interval = sample_interval(config)
        self._last_journalled: list[int] | None = None
        self.links = Links(config, work, counters.bytes_sent)
        self.wait = RoundWait(config, work)
        self.round = round_
        """The number of the round that is open, or else of the next one."""
        self.rounds_left = 0
        """The block's rounds that have not closed. While there are any, a round is open."""
        self.missed_in_a_row: dict[str, int] = {}
        """For each neighbour that the last exchange lacked: how many exchanges in a row have lacked it."""
        self.liar: Liar | None = None
        """Chooses the values that the node sends. None while the node is regular."""
        self.tampering: Tampering | None = None
        """Sends a liar's frames. None while the node is regular."""
        self.told: dict[str, Floats] = {}
        """What a liar told each neighbour in its last round."""

    def attack_with(self, liar: "Liar | None") -> None:
        """From the next block on, let `liar` speak for the node. None makes the node regular."""
        from rqd_node.protocol.tampering import Tampering

        self.liar = liar
        self.tampering = Tampering(self._config, liar.attack, self._frames, self.links) if liar else None
        self.told = {}

    def rewire(self, config: NodeConfig, newcomers: Collection[str], rekeyed: Collection[str]) -> None:
        """Go on with an amended configuration. The block that is open keeps its graph."""
        self._config = config
        self.senders = config.senders
        self.wait.senders = config.senders
        self._inboxes += [Inbox(config.params) for _ in self.senders[len(self._inboxes) :]]
        self.wait.detector.unresponsive.update(self._slots_of(newcomers))
        for slot in self._slots_of(rekeyed):
            # Whoever held the old key may have spoken for rounds that are still to come.
            self._inboxes[slot] = Inbox(config.params)

    def begin_block(self, block: Block, incarnation: int, accomplices: Collection[str], now: float) -> None:
        """Open the first round of a block that the agent has begun. A liar ignores its `accomplices`."""
        neighbours = self._config.neighbours_at(block.start)
        gone = self._config.gone_at(block.start)
        in_neighbours = [name for name in neighbours.in_neighbours if name not in accomplices]
        self._learns_from = self._slots_of(in_neighbours)
        self._listens_to = self._learns_from
        """An omniscient liar listens to more nodes than it learns from."""
        if self.liar and self.liar.overhears:
            overheard = set(self.liar.overhears).difference(gone)
            self._listens_to = self._slots_of(overheard.union(in_neighbours).difference(accomplices))
        self._out_neighbours = neighbours.out_neighbours
        overhearers = (name for name in self._config.overheard_by if name not in gone)
        self._receivers = tuple(dict.fromkeys([*neighbours.out_neighbours, *overhearers]))
        for inbox in self._inboxes:
            # Nothing else empties the inbox of a sender that is not listened to.
            inbox.take(block.first_round - 1)

        exchanges = len(self._agent.learner.exchanging(block))
        self._counters.due.update(dict.fromkeys(in_neighbours, exchanges))
        self._incarnation = incarnation
        self._first_round = block.first_round
        self.round = block.first_round
        self.rounds_left = block.rounds
        self.links.begin(block)
        self._open_round(now)

    def offer(self, newcomer: str, boundary: Boundary) -> None:
        """Between two blocks, send the node's whole array to an out-neighbour that joins."""
        learner = self._agent.learner
        table: Floats | None = learner.table
        if self.liar is not None:
            receivers = self._config.neighbours_at(boundary.position).out_neighbours
            table = self.liar.offer(boundary.round, learner.table, receivers).get(newcomer)
        if table is not None:
            frame = encode_offer(self._config.params, boundary, table, learner.visits)
            self._work.append(Send((newcomer,), frame, extra=True))
            self._counters.bytes_sent["neighbours"] += wire_bytes(len(frame))

    def _slots_of(self, names: Collection[str]) -> list[int]:
        return [slot for slot, name in enumerate(self.senders) if name in names]

    def stop_waiting_for(self, accomplices: Collection[str]) -> None:
        """For the rest of the block, ignore liars that have just become known.

        Two liars that each listen before they speak would wait for each other until the deadline.
        """
        if self.rounds_left:
            self._listens_to = [slot for slot in self._listens_to if self.senders[slot] not in accomplices]
            self._learns_from = [slot for slot in self._learns_from if slot in self._listens_to]
            self.wait.awaited.intersection_update(self._listens_to)

    def receive_frame(self, sender: int, data: bytes, now: float) -> bool:
        """Keep a frame for its round, or count it as refused.

        Returns whether it ended the open round's wait.
        """
        try:
            incarnation, round_, frame = self._frames.read(data)
        except Refusal as refusal:
            self._counters.rejected[refusal.args[0]] += 1
            return False
        inbox = self._inboxes[sender]
        wait = self.wait
        if (incarnation, round_) > inbox.furthest_progress:
            # Even a frame that is too late shows that its sender is alive and worth waiting for.
            inbox.furthest_progress = incarnation, round_
            wait.detector.unresponsive.discard(sender)
        if round_ <= inbox.newest_round:
            self._counters.rejected["duplicate" if round_ == inbox.newest_round else "late"] += 1
            return False
        inbox.newest_round = round_
        if round_ < self.round:
            self._counters.rejected["late"] += 1
            return False
        if frame is not None and (dropped := inbox.keep(round_, incarnation, frame)):
            self._counters.rejected["overflow"] += dropped
        # Links keep their order, so a frame for a later round also ends the wait for this sender. So does a
        # marker: the empty frame that a scripted fault sends in place of a lost one, to save the deadline.
        if sender not in wait.awaited:
            return False
        wait.arrived(sender, now)
        return not wait.awaited

    @property
    def due(self) -> float:
        """The time at which `tick` has something to do."""
        return min(self.wait.due, self.links.due, self.tampering.due if self.tampering else inf)

    def tick(self, now: float) -> None:
        """Let delayed frames leave, and give up on the senders whose time has run out."""
        self.links.tick(now)
        self.wait.tick(self.round, now)
        if self.tampering:
            self.tampering.tick(now)

    def _open_round(self, now: float) -> None:
        """Send this round's values, and start to wait for the senders that have not yet spoken in it."""
        round_ = self.round
        index = round_ - self._first_round
        self._sent = self._agent.open(index)
        if not len(self._sent):
            # Under `exchange.every`, some rounds exchange nothing.
            self.wait.open([], 0, now)
            return
        if self.liar is None:
            frame = self._frames.values(self._incarnation, round_, self._sent)
            self.links.send(self._receivers, frame, index, now)
        elif not self.liar.listens:
            self._lie({}, now)
        inboxes = self._inboxes
        behind = [sender for sender in self._listens_to if inboxes[sender].newest_round < round_]
        self.wait.open(behind, len(self._listens_to), now)

    def close_round(self, now: float) -> None:
        """Learn from the open round, and open the block's next round if it has one."""
        if len(self._sent):
            self._learn_from_frames(now)
        else:
            self._agent.close(np.empty((0, 0)), ())
        self.round += 1
        self.rounds_left -= 1
        if self.rounds_left:
            self._open_round(now)

    def _learn_from_frames(self, now: float) -> None:
        """Journal whom the node heard in the open round, learn from them, and update the counters."""
        self._counters.waited += now - self.wait.opened
        incarnations, heard = self._take_frames()
        if self._records_frames or incarnations != self._last_journalled:
            self._journal(incarnations, heard)
        if self.liar is not None:
            heard = self._listen_and_lie(incarnations, heard, now)

        # From here on, `heard` has a row for each of `slots`: the in-neighbours whose frames came.
        slots = self._learns_from
        if len(heard) < len(slots):
            self._count_missed([self.senders[slot] for slot in slots if not incarnations[slot]])
            slots = [slot for slot in slots if incarnations[slot]]
        elif self.missed_in_a_row:
            self.missed_in_a_row = {}

        if not slots:
            self._counters.rounds_alone += 1
        elif is_sampled(self.round, self._sample_interval, self._config.rule.every):
            self._count_overruled(heard, slots)
        self._agent.close(heard, slots)

    def _take_frames(self) -> tuple[list[int], Floats]:
        """Take the open round's usable frames.

        Returns the incarnation that was heard from each sender, with 0 for none, and a row of values for each
        sender that was heard, (rows, width).
        """
        width = len(self._sent)
        size = HEADER_BYTES + 8 * width
        incarnations = [0] * len(self._inboxes)
        frames = []
        for sender in self._listens_to:
            entry = self._inboxes[sender].take(self.round)
            if entry is None:
                continue
            _, incarnation, frame = entry
            if len(frame) == size:
                incarnations[sender] = incarnation
                frames.append(frame)
            else:
                self._counters.rejected["wrong_size"] += 1
        if not frames:
            return incarnations, np.empty((0, width))

        # A view of the joined frames that skips each one's header. Its rows are in rising order of slots.
        shape = (len(frames), width)
        strides = (size, 8)
        heard: Floats = np.ndarray(shape, float, b"".join(frames), HEADER_BYTES, strides)
        finite = np.isfinite(heard)
        # This is `not finite.all()`, and quicker for a narrow round.
        if 0 in finite.tobytes():
            usable = finite.all(axis=1)
            for sender in np.flatnonzero(incarnations)[~usable]:
                incarnations[sender] = 0
                self._counters.rejected["non_finite"] += 1
            heard = heard[usable]
        return incarnations, heard

    def _journal(self, incarnations: list[int], heard: Floats) -> None:
        self._last_journalled = incarnations
        arrays = {"heard": heard} if self._records_frames else None
        self._work.append(Append(Heard(round=self.round, incarnations=incarnations), arrays))

    def _count_missed(self, missed: list[str]) -> None:
        self._counters.missed.update(missed)
        self.missed_in_a_row = {name: self.missed_in_a_row.get(name, 0) + 1 for name in missed}

    def _count_overruled(self, heard: Floats, slots: list[int]) -> None:
        sample = self._agent.sample(heard, slots)
        if sample is None:
            return
        overruled, size = sample
        for slot, count in zip(slots, overruled[:, 0].tolist(), strict=True):
            self._counters.trimmed[self.senders[slot]] += count
            self._counters.sampled[self.senders[slot]] += size

    # A liar's part of a round

    def _listen_and_lie(self, incarnations: list[int], heard: Floats, now: float) -> Floats:
        """Let a liar speak that waited for the honest values. Returns the rows from which it learns."""
        assert self.liar is not None
        spoke = [sender for sender in self._listens_to if incarnations[sender]]
        if self.liar.listens:
            self._lie({self.senders[sender]: row for sender, row in zip(spoke, heard, strict=True)}, now)
        if len(self._listens_to) == len(self._learns_from):
            return heard
        return heard[[row for row, sender in enumerate(spoke) if sender in self._learns_from]]

    def _lie(self, honest: dict[str, Floats], now: float) -> None:
        """Send each neighbour what the attack has for it, given the honest values by sender."""
        assert self.liar is not None and self.tampering is not None
        index = self.round - self._first_round
        agent = self._agent
        self.told = self.liar.tell(
            self.round, agent.pairs, self._sent, honest, self._out_neighbours, agent.attack_memory
        )
        # Neighbours that are told the same array share one frame.
        frames: dict[int, bytes] = {}
        for place, (receiver, values) in enumerate(self.told.items()):
            if id(values) not in frames:
                frames[id(values)] = self._frames.values(self._incarnation, self.round, values)
            self.tampering.send(receiver, frames[id(values)], self.round, place, index, now)
