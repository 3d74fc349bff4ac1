"""One pass over the run's blocks, which holds every regular snapshot against the envelope."""

from collections import defaultdict
from typing import IO

import numpy as np

from rqd_controller.judge.case import Case
from rqd_controller.judge.envelope import Breach, Envelope, distance_outside, unseen_costs
from rqd_controller.judge.estimate import Experience
from rqd_controller.judge.records import Snapshot
from rqd_node.arrays import Floats, Ints
from rqd_node.errors import Damaged
from rqd_node.learning.block import Block


class Survey:
    def __init__(self, case: Case, scratch: IO[bytes]) -> None:
        """The envelope at each snapshot goes to `scratch`, so that memory does not grow with their number."""
        self._case, self._scratch, plan = case, scratch, case.plan
        self.visits: Ints = np.zeros(plan.terms.space.pairs, np.intp)
        self.experience = (
            Experience(plan.terms.space.shape, plan.course.walkers) if plan.course.live else None
        )
        self.breaches: dict[str, Breach] = {}
        """Each node's worst."""
        self.breach_at: dict[int, float] = {}
        self._offsets: dict[int, int] = {}
        self._due: dict[int, list[tuple[str, Snapshot]]] = defaultdict(list)
        for name, part in case.parts.items():
            for snapshot in part.regular_snapshots:
                self._due[snapshot.heading.position].append((name, snapshot))
        unseen = unseen_costs(case)
        case.doubts += [unseen] if unseen else []
        self.envelope = None if unseen or not any(p.until for p in case.parts.values()) else Envelope(case)
        self.whole = False
        try:
            self._check(0)
            for block in case.blocks():
                self._go_through(block)
            if self._due:
                name, snapshot = next(iter(self._due.values()))[0]
                raise Damaged(
                    f'Node "{name}" has a snapshot at {snapshot.heading.position:,}, where no block ends.'
                )
            self.whole = True
        except Damaged as error:
            case.doubts.append(str(error))

    def _go_through(self, block: Block) -> None:
        if block.pair is None:
            self.visits += block.units
        else:
            np.add.at(self.visits, block.pair, 1)
        if self.experience:
            self.experience.add(block)
        if envelope := self.envelope:
            envelope.begin(block)
            for index in range(block.rounds):
                envelope.step(index)
            envelope.end()
        self._check(block.end)

    def _check(self, position: int) -> None:
        due = self._due.pop(position, ())
        if self.envelope is None or not (due or position == 0):
            return
        low, high, scale = self.envelope.low.table, self.envelope.high.table, self.envelope.scale
        self._offsets[position], self.breach_at[position] = self._scratch.tell(), 0.0
        self._scratch.writelines([low.data, high.data])
        for name, snapshot in due:
            distance, pair = distance_outside(table := snapshot.table(), low, high, scale)
            if distance:
                found = Breach(distance, name, position, pair, table[pair], low[pair], high[pair])
                self.breaches[name] = max(found, self.breaches.get(name, found), key=lambda b: b.distance)
                self.breach_at[position] = max(distance, self.breach_at[position])

    def ends_at(self, position: int, pairs: Ints) -> Floats:
        """The low and the high end at these pairs; NaN where they are unknown."""
        if position not in self._offsets:
            return np.full((2, len(pairs)), np.nan)
        self._scratch.seek(self._offsets[position])
        return np.frombuffer(self._scratch.read(16 * len(self.visits))).reshape(2, -1)[:, pairs]
