"""The rounds of a block: speak, wait, journal, learn."""

from collections.abc import Collection
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from rqd_node.arrays import Floats
from rqd_node.brief import Brief
from rqd_node.errors import Refusal
from rqd_node.learning.block import Block
from rqd_node.learning.learner import Learner
from rqd_node.protocol.frames import HEADER_BYTES, Frames
from rqd_node.protocol.inbox import Inbox
from rqd_node.protocol.links import Links
from rqd_node.protocol.tally import Tally
from rqd_node.protocol.wait import Wait
from rqd_node.protocol.work import Append, Work

if TYPE_CHECKING:
    from rqd_node.protocol.liar import Conduct, Liar

# Counting what the defence overruled costs more than the defence, so only a sample is watched.
_WATCH_EVERY, _WATCH_VALUES = 61, 128


class Exchange:
    def __init__(self, brief: Brief, learner: Learner, tally: Tally, round_: int, work: list[Work]) -> None:
        self._brief, self._learner, self._tally, self._work = brief, learner, tally, work
        self._names, self._frames = brief.sources, Frames(brief.terms)
        self._inboxes = [Inbox(brief.terms) for _ in self._names]
        self._links, self.wait = Links(brief, work), Wait(brief, work)
        self._pull, self._records_frames = brief.rule.defence.pull, brief.record_frames
        self._watch_every = max(1, min(brief.terms.length // 32, _WATCH_EVERY))
        self._journalled: list[int] | None = None
        self.round = round_
        self.rounds_left = 0
        """Of the block. While there are any, a round is open."""
        self.liar: Liar | None = None
        self.conduct: Conduct | None = None
        self.told: dict[str, Floats] = {}

    def turn(self, liar: "Liar") -> None:
        from rqd_node.protocol.liar import Conduct

        self.liar, self.conduct = liar, Conduct(self._brief, liar, self._frames, self._work)

    def begin(self, block: Block, incarnation: int, accomplices: Collection[str], now: float) -> None:
        neighbours = self._brief.neighbours_at(block.start)
        self._hears = [name for name in neighbours.hears if name not in accomplices]
        self._places = [place for place, name in enumerate(self._names) if name in self._hears]
        self._sources = self._places
        if self.liar and self.liar.attack.omniscient and self._brief.conspiracy:
            known = {*self._hears, *self._brief.conspiracy.overhears}.difference(accomplices)
            self._sources = [place for place, name in enumerate(self._names) if name in known]
        for inbox in self._inboxes:
            # Those of sources that are not listened to would overflow.
            inbox.take(block.first_round - 1)
        self._tells = neighbours.tells
        self._sinks = tuple(dict.fromkeys(neighbours.tells + self._brief.overheard_by))
        self._incarnation, self._first_round, self.rounds_left = incarnation, block.first_round, block.rounds
        self._tally.due.update(dict.fromkeys(self._hears, block.rounds))
        self._links.begin(block, self.conduct.lag if self.conduct else 0.0)
        self.round = block.first_round
        self._open(now)

    def ignore(self, accomplices: Collection[str]) -> None:
        """Stop waiting for liars that have just become known."""
        if self.rounds_left:
            self._sources = [place for place in self._sources if self._names[place] not in accomplices]
            self._places = [place for place in self._places if place in self._sources]
            self.wait.lacking.intersection_update(self._sources)

    def hear(self, source: int, data: bytes, now: float) -> bool:
        """Returns whether that was the last frame that the open round lacked."""
        try:
            incarnation, round_, frame = self._frames.read(data)
        except Refusal as refusal:
            self._tally.rejected[refusal.args[0]] += 1
            return False
        inbox, wait = self._inboxes[source], self.wait
        if (incarnation, round_) > inbox.mark:
            inbox.mark = incarnation, round_
            wait.patience.gone.discard(source)
        if round_ <= inbox.latest:
            self._tally.rejected["duplicate" if round_ == inbox.latest else "late"] += 1
            return False
        inbox.latest = round_
        if round_ < self.round:
            self._tally.rejected["late"] += 1
            return False
        if frame is not None and (dropped := inbox.keep(round_, incarnation, frame)):
            self._tally.rejected["overflow"] += dropped
        if source not in wait.lacking:
            return False
        wait.spoke(source, now)
        return not wait.lacking

    @property
    def due(self) -> float:
        return min(self.wait.due, self._links.due, self.conduct.due if self.conduct else inf)

    def tick(self, now: float) -> None:
        self._links.tick(now)
        self.wait.tick(self.round, now)
        if self.conduct:
            self.conduct.tick(now)

    def _open(self, now: float) -> None:
        round_, inboxes = self.round, self._inboxes
        index = round_ - self._first_round
        self._own = own = self._learner.own(index)
        if self.liar is None:
            self._links.send(self._sinks, self._frames.values(self._incarnation, round_, own), index, now)
        elif not self.liar.listens:
            self._lie({}, now)
        self.wait.open([s for s in self._sources if inboxes[s].latest < round_], len(self._sources), now)

    def close(self, now: float) -> None:
        """Learn from the open round, and open the block's next one."""
        own, tally = self._own, self._tally
        tally.waited += now - self.wait.opened
        incarnations, heard = self._collect()
        if self._records_frames or incarnations != self._journalled:
            self._journal(incarnations, heard)
        if self.liar is not None:
            heard = self._overhear(incarnations, heard, now)
        if len(heard) < len(self._places):
            tally.missed.update(self._names[place] for place in self._places if not incarnations[place])
        if len(heard):
            pull = self._pull(own, heard)
            if not self.round % self._watch_every:
                self._watch(incarnations, heard)
        else:
            pull = None
            tally.rounds_alone += 1
        self._learner.learn(self.round - self._first_round, own, pull)
        self.round += 1
        self.rounds_left -= 1
        if self.rounds_left:
            self._open(now)

    def _collect(self) -> tuple[list[int], Floats]:
        """The incarnation heard from each source, 0 for none, and a row of values for each one heard."""
        round_, inboxes, width = self.round, self._inboxes, len(self._own)
        incarnations, frames, size = [0] * len(inboxes), [], HEADER_BYTES + 8 * width
        for source in self._sources:
            if (entry := inboxes[source].take(round_)) is None:
                continue
            if len(entry[2]) == size:
                incarnations[source] = entry[1]
                frames.append(entry[2])
            else:
                self._tally.rejected["wrong_size"] += 1
        heard = np.ndarray((len(frames), width), float, b"".join(frames), bool(frames) * 16, (size, 8))
        finite = np.isfinite(heard)
        # For a narrow round this is quicker than any of numpy's reductions.
        if 0 in finite.tobytes():
            sound = finite.all(axis=1)
            for source in np.flatnonzero(incarnations)[~sound]:
                incarnations[source] = 0
                self._tally.rejected["non_finite"] += 1
            heard = heard[sound]
        return incarnations, heard

    def _journal(self, incarnations: list[int], heard: Floats) -> None:
        self._journalled = incarnations
        arrays = {"heard": heard} if self._records_frames else None
        self._work.append(Append("journal", {"round": self.round, "heard": incarnations}, arrays))

    def _overhear(self, incarnations: list[int], heard: Floats, now: float) -> Floats:
        """Let a listening liar speak. Returns the rows of its neighbours, from which it learns."""
        assert self.liar is not None
        spoke = [source for source in self._sources if incarnations[source]]
        if self.liar.listens:
            self._lie({self._names[source]: row for source, row in zip(spoke, heard, strict=True)}, now)
        if len(self._sources) == len(self._places):
            return heard
        return heard[[row for row, source in enumerate(spoke) if source in self._places]]

    def _lie(self, honest: dict[str, Floats], now: float) -> None:
        assert self.liar is not None and self.conduct is not None
        index = self.round - self._first_round
        self.told = self.liar.tell(self.round, self._learner.pairs(index), self._own, honest, self._tells)
        frames: dict[int, bytes] = {}
        for place, (sink, values) in enumerate(self.told.items()):
            if id(values) not in frames:
                frames[id(values)] = self._frames.values(self._incarnation, self.round, values)
            frame = frames[id(values)]
            if not self.conduct.plain:
                frame = self.conduct.dress(sink, frame, self.round + place, now)
            self._links.send((sink,), frame, index, now)

    def _watch(self, incarnations: list[int], heard: Floats) -> None:
        stride = -(-len(self._own) // _WATCH_VALUES)
        some = slice(self.round % stride, None, stride)
        overruled = self._brief.rule.defence.overruled(self._own[some], heard[:, some])
        if overruled is None:
            return
        names = [self._names[place] for place in self._places if incarnations[place]]
        for name, count in zip(names, overruled.tolist(), strict=True):
            self._tally.trimmed[name] += count
            self._tally.sampled[name] += len(self._own[some])
