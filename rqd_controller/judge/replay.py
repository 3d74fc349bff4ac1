"""Replay: every start of every node, worked out again from the plan and from whom it says it heard."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rqd_controller.graphs.wording import counted
from rqd_controller.judge.case import Case
from rqd_controller.judge.envelope import Breach, Envelope, Spending, distance_outside, unseen_costs
from rqd_controller.judge.lives import RECORD_FRAMES, Contradiction, Impossible, Key, Relived
from rqd_controller.judge.records import Life, Snapshot
from rqd_node import plugins
from rqd_node.daemon.process import allow_many_files
from rqd_node.daemon.records import read_readings
from rqd_node.errors import Damaged, InputError
from rqd_node.learning.block import Block
from rqd_node.learning.learner import make_learner


def replay_run(case: Case, breaches: dict[str, Breach]) -> dict[str, str]:
    """Adds to `breaches` those between snapshots, and to the case's doubts a replay that differs."""
    try:
        replay = _Replay(case, breaches)
        replay.run()
    except (Impossible, Damaged, InputError) as error:
        return {"status": "impossible", "detail": str(error)}
    except Contradiction as error:
        if _has_own_attack(case) and not _records_frames(case):
            return {
                "status": "impossible",
                "detail": f"A user's attack may not repeat itself: {error} {RECORD_FRAMES}",
            }
        case.doubts.append(f"The replay differs: {error}")
        return {"status": "differs", "detail": f"The records contradict each other: {error}"}
    return {
        "status": "exact",
        "detail": f"{counted(replay.confirmed, 'table')} matched bit for bit. The envelope was checked in "
        f"each of {counted(replay.rounds, 'round')}.",
    }


def _has_own_attack(case: Case) -> bool:
    return any(part.attack == "python" for part in case.parts.values())


def _records_frames(case: Case) -> bool:
    return any(brief.record_frames for brief in case.plan.briefs.values())


class _Replay:
    def __init__(self, case: Case, breaches: dict[str, Breach]) -> None:
        self._case, self._breaches = case, breaches
        flaws = [
            flaw for part in case.parts.values() if part.role == "regular" for flaw in part.records.flaws
        ]
        if obstacle := next(iter(flaws), None) or unseen_costs(case):
            raise Impossible(obstacle)
        self._snapshots: dict[tuple[Key, int], list[Snapshot]] = defaultdict(list)
        self._closes: dict[Key, int] = {}
        """For each life that is needed: the rounds before this one are done, and this one is opened."""
        for name, part in case.parts.items():
            for snapshot in part.regular_snapshots:
                self._snapshots[(name, snapshot.incarnation), snapshot.heading.position].append(snapshot)
                self._need((name, snapshot.incarnation), snapshot.heading.round)
        if not self._closes:
            raise Impossible("No regular node recorded a table.")
        self._follow_needs()
        self._unborn: dict[int, list[Key]] = defaultdict(list)
        for key in sorted(self._closes):
            self._unborn[self._life(key).start.start].append(key)
        self._alive: dict[Key, Relived] = {}
        self.confirmed = self.rounds = 0

    def _life(self, key: Key) -> Life:
        part = self._case.parts[key[0]]
        if part.role == "foreign":
            raise Impossible(
                f'Another program played node "{key[0]}", so its values are unknown. {RECORD_FRAMES}'
            )
        if part.role == "regular" and not 0 < key[1] <= part.records.starts:
            raise Contradiction(f'a journal names start {key[1]} of node "{key[0]}", which never was.')
        if part.records.flaws or key[1] not in part.records.lives:
            raise Impossible(
                f'The journal of start {key[1]} of node "{key[0]}" is missing or damaged. {RECORD_FRAMES}'
            )
        return part.records.lives[key[1]]

    def _need(self, key: Key, closes: int) -> bool:
        grows = closes > self._closes.get(key, -1)
        if grows:
            self._closes[key] = closes
        return grows

    def _follow_needs(self) -> None:
        """A killed life left no note of its last round. It is needed for as long as anyone heard it."""
        open_ = set(self._closes)
        while open_:
            key = open_.pop()
            open_ |= {other for other, closes in self._inputs(key).items() if self._need(other, closes)}

    def _inputs(self, key: Key) -> dict[Key, int]:
        life, sources = self._life(key), self._case.plan.briefs[key[0]].sources
        needs = {(key[0], life.start.parent): life.start.round} if life.start.parent else {}
        # A liar may have listened to a round before it spoke in it.
        last = self._closes[key] - (not (life.start.attack or life.turns))
        for heard, until in _stretches(life, last) if not _records_frames(self._case) else ():
            needs |= {(source, start): until for source, start in zip(sources, heard, strict=True) if start}
        return needs

    def run(self) -> None:
        case, envelope = self._case, Envelope(self._case)
        if reference := getattr(case.plan.rule.defence, "python", None):
            plugins.find(reference, case.folder.path)
        allow_many_files()
        self._between_blocks(0)
        for block in case.blocks():
            self._go_through(block, envelope)
            self._between_blocks(block.end)
        for (name, incarnation), position in self._snapshots:
            raise Contradiction(f'start {incarnation} of node "{name}" never stood at {position:,}.')

    def _between_blocks(self, position: int) -> None:
        for key in self._unborn.pop(position, ()):
            self._alive[key] = self._born(key, self._life(key))
        for key, relived in self._alive.items():
            for snapshot in self._snapshots.pop((key, position), ()):
                if not np.array_equal(snapshot.table(), relived.learner.table, equal_nan=True):
                    raise Contradiction(
                        f'the table of node "{key[0]}" after {position:,} {self._case.plan.unit} '
                        "is not what the rule gives."
                    )
                self.confirmed += 1

    def _born(self, key: Key, life: Life) -> Relived:
        case, name, plan = self._case, key[0], self._case.plan
        if (parent := self._alive.get((name, life.start.parent))) is not None:
            return parent.heir(life)
        if life.start.parent or life.start.start:
            raise Contradiction(f'start {key[1]} of node "{name}" resumes from a checkpoint that never was.')
        brief = plan.briefs[name]
        learner = make_learner(plan.rule, plan.terms, plan.initial[name])
        spending = Spending(brief, plan.costs[name], read_readings(case.folder.node(name)))
        return Relived(case, life, learner, spending)

    def _go_through(self, block: Block, envelope: Envelope) -> None:
        closes, scale, speaks = self._closes, envelope.scale, not _records_frames(self._case)
        alive = {
            key: relived
            for key, relived in self._alive.items()
            # A life that is only opened in this block may have stopped before it read its sensor.
            if closes[key] > block.first_round
            or (speaks and closes[key] == block.first_round and relived.spending.knows(block))
        }
        envelope.begin(block)
        for relived in alive.values():
            relived.begin(block)
        for index, round_ in enumerate(range(block.first_round, block.first_round + block.rounds)):
            low, high = envelope.step(index)
            for relived in alive.values():
                relived.open(round_, index)
            closing = {key: relived for key, relived in alive.items() if closes[key] > round_}
            for (name, _), relived in closing.items():
                values = relived.close(alive)
                distance, worst = distance_outside(values, low, high, scale)
                if distance and relived.liar is None and block.start < self._case.parts[name].until:
                    pair = int(relived.learner.pairs(index)[worst])
                    at = block.end if block.pair is not None else round_ + 1
                    found = Breach(distance, name, at, pair, values[worst], low[worst], high[worst])
                    self._breaches[name] = max(
                        self._breaches.get(name, found), found, key=lambda b: b.distance
                    )
            alive = closing
        envelope.end()
        for relived in alive.values():
            relived.end()
        self._alive, self.rounds = alive, self.rounds + block.rounds


def _stretches(life: Life, last: int) -> Iterator[tuple[list[int], int]]:
    """Whom it heard up to round `last`: each list of incarnations, with the last round for which it holds."""
    heard: list[int] = []
    for entry in life.entries():
        if entry.meta["round"] > last:
            break
        if heard:
            yield heard, entry.meta["round"] - 1
        heard = entry.meta["heard"]
    if heard:
        yield heard, last
