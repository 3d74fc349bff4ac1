"""Replay: works out every incarnation of every node again, from the plan and the journals."""

from collections import defaultdict

import numpy as np

from rqd_controller.experiment.spans import within
from rqd_controller.files.wording import counted, quoted
from rqd_controller.judge.breach import Breach, distance_outside, keep_worst
from rqd_controller.judge.envelope import Envelope
from rqd_controller.judge.evidence import RunEvidence
from rqd_controller.judge.folder_code import FolderCode
from rqd_controller.judge.joined_steps import joined_blocks_again, joins_steps
from rqd_controller.judge.node_records import Snapshot
from rqd_controller.judge.readings import unseen_costs
from rqd_controller.judge.replay_extent import incarnation_of, last_rounds, records_frames
from rqd_controller.judge.replayed_node import (
    RECORD_FRAMES,
    Contradiction,
    Impossible,
    IncarnationId,
    ReplayedNode,
)
from rqd_controller.judge.summary import ReplayOutcome
from rqd_node.daemon.process import allow_many_files
from rqd_node.errors import Damaged, InputError
from rqd_node.learning.agent import State
from rqd_node.learning.block import Block


def replay_run(evidence: RunEvidence, breaches: dict[str, Breach], code: FolderCode) -> ReplayOutcome:
    """An exact replay adds to `breaches` those between snapshots. One that differs adds to the doubts."""
    replay = _Replay(evidence, code)
    try:
        replay.run()
    except (Impossible, Damaged, InputError) as error:
        return ReplayOutcome("impossible", str(error))
    except Contradiction as error:
        if excuse := _excuse(evidence, replay, error):
            return ReplayOutcome("impossible", excuse)
        evidence.doubts.append(f"The replay differs: {error}")
        if unsure := [name for name in replay.breaches if name not in breaches]:
            evidence.doubts.append(
                f"In that replay {quoted(unsure)} left the envelope, which the run need not have."
            )
        return ReplayOutcome("differs", f"The records contradict each other: {error}")
    for breach in replay.breaches.values():
        keep_worst(breaches, breach)
    detail = f"{counted(replay.confirmed, 'table')} matched bit for bit."
    if evidence.plan.params.has_envelope:
        detail += f" The envelope was checked in each of {counted(replay.rounds, 'round')}."
    return ReplayOutcome("exact", detail)


def _excuse(evidence: RunEvidence, replay: "_Replay", error: Contradiction) -> str | None:
    """Why a replay may differ although all records are true, if there is such a reason."""
    if cut := replay.cut_short():
        name, number = cut
        return (
            f'The journal of start {number} of node "{name}" ends before that start did, '
            "as after a power failure, so what it heard last is unknown."
        )
    if _has_users_attack(evidence) and not records_frames(evidence):
        return f"A user's attack may not repeat itself: {error} {RECORD_FRAMES}"
    return None


def _has_users_attack(evidence: RunEvidence) -> bool:
    scripted = (turn.attack for config in evidence.plan.nodes.values() for turn in config.attacks)
    if any(attack and "python" in attack for attack in scripted):
        return True
    return any(node.attack == "python" for node in evidence.nodes.values())


class _Replay:
    """Takes all incarnations through the run in step, and compares their tables with the snapshots.

    Call `run` once. It raises Impossible or Contradiction, or returns if every table matched.
    """

    def __init__(self, evidence: RunEvidence, code: FolderCode) -> None:
        self.breaches: dict[str, Breach] = {}
        """Each regular node's worst breach in any round."""
        self.confirmed = 0
        """How many snapshots have matched."""
        self.rounds = 0
        """How many rounds the blocks had that are done."""
        self._evidence = evidence
        self._code = code
        self._records_frames = records_frames(evidence)
        self._round = 0
        self._last_round: dict[IncarnationId, int] = {}
        self._running: dict[IncarnationId, ReplayedNode] = {}
        self._starting_at: dict[int, list[IncarnationId]] = defaultdict(list)
        self._unconfirmed: dict[tuple[IncarnationId, int], list[Snapshot]] = defaultdict(list)
        """The regular snapshots that are yet to be compared, by incarnation and position."""

    def run(self) -> None:
        evidence = self._evidence
        self._prepare()
        self._code.load_learning(evidence.plan.params.learning)
        envelope = Envelope(evidence)
        if reference := getattr(evidence.plan.rule.defence, "python", None):
            self._code.load(reference, "defence")
        allow_many_files()
        self._between_blocks(0)
        # Where steps are joined, a round's number is its position. A start's last round is a block by itself.
        ends = {last + beyond for last in self._last_round.values() for beyond in (0, 1)}
        for block in joined_blocks_again(evidence, ends):
            self._go_through(block, envelope)
            envelope.take_in_returns(block.end)
            self._between_blocks(block.end)
        if self._unconfirmed:
            (name, number), position = next(iter(self._unconfirmed))
            raise Contradiction(f'start {number} of node "{name}" never stood at {position:,}.')

    def cut_short(self) -> IncarnationId | None:
        """A killed incarnation that has been replayed beyond what its journal vouches for."""
        for (name, number), last_round in self._last_round.items():
            records = self._evidence.nodes[name].records
            was_killed = number < records.starts
            if was_killed and records.incarnations[number].whole < min(last_round, self._round + 1):
                return name, number
        return None

    def _prepare(self) -> None:
        evidence = self._evidence
        for name, node in evidence.nodes.items():
            if node.role == "regular" and node.records.flaws:
                raise Impossible(node.records.flaws[0])
            for snapshot in node.regular_snapshots:
                self._unconfirmed[(name, snapshot.incarnation), snapshot.heading.position].append(snapshot)
        if unseen := unseen_costs(evidence):
            raise Impossible(unseen)
        if not self._unconfirmed:
            raise Impossible("No regular node recorded a table.")
        self._last_round = last_rounds(evidence)
        for key in sorted(self._last_round):
            self._starting_at[incarnation_of(evidence, key).start.start].append(key)

    def _between_blocks(self, position: int) -> None:
        """Start the incarnations that began here, and compare the snapshots that were taken here."""
        for key in self._starting_at.pop(position, ()):
            self._running[key] = self._start(key)
        for key, replayed in self._running.items():
            for snapshot in self._unconfirmed.pop((key, position), ()):
                if not np.array_equal(snapshot.table(), replayed.agent.learner.table, equal_nan=True):
                    raise Contradiction(
                        f'the table of node "{key[0]}" after {position:,} {self._evidence.plan.unit} '
                        "is not what the rule gives."
                    )
                self.confirmed += 1

    def _start(self, key: IncarnationId) -> ReplayedNode:
        evidence = self._evidence
        name, number = key
        incarnation = incarnation_of(evidence, key)
        parent = self._running.get((name, incarnation.start.parent))
        if parent is not None:
            return ReplayedNode(evidence, incarnation, parent.agent.state, self._code)
        if evidence.plan.nodes[name].joins_at is not None and not incarnation.start.parent:
            return ReplayedNode(evidence, incarnation, self._joining_state(key), self._code)
        if incarnation.start.parent or incarnation.start.start:
            raise Contradiction(f'start {number} of node "{name}" resumes from a checkpoint that never was.')
        return ReplayedNode(evidence, incarnation, evidence.plan.state(name), self._code)

    def _joining_state(self, key: IncarnationId) -> State:
        """What a node joined with, which is in the first snapshot of that incarnation."""
        name, number = key
        start = incarnation_of(self._evidence, key).start.start
        for snapshot in self._evidence.nodes[name].records.snapshots:
            if (snapshot.incarnation, snapshot.heading.position) == (number, start):
                arrays = snapshot.arrays()
                if len(arrays.get("visits", ())) == len(arrays["table"]):
                    return {"table": arrays["table"], "visits": arrays["visits"]}
        raise Impossible(f'The table with which node "{name}" joined is missing.')

    def _go_through(self, block: Block, envelope: Envelope) -> None:
        running = {key: node for key, node in self._running.items() if self._takes_part(key, block)}
        envelope.begin(block)
        for replayed in running.values():
            replayed.begin(block)
        endings = {self._last_round[key] for key in running}
        for index in range(block.rounds):
            self._round = round_ = block.first_round + index
            low, high = envelope.step(index).T
            for replayed in running.values():
                replayed.open(round_, index)
            closing = running
            if round_ in endings:
                closing = {key: node for key, node in running.items() if self._last_round[key] > round_}
            for (name, _), replayed in closing.items():
                values = replayed.close(running)
                distance, worst = distance_outside(values, low, high)
                if distance and self._is_regular(replayed, block):
                    pair = int(replayed.agent.learner.pairs(index)[worst])
                    # A sweep is one round, and so is a joined step. Other rounds have no position.
                    position = round_ + 1 if block.pair is None or joins_steps(self._evidence) else block.end
                    breach = Breach(distance, name, position, pair, values[worst], low[worst], high[worst])
                    keep_worst(self.breaches, breach)
            running = closing
        envelope.end()
        for replayed in running.values():
            replayed.agent.end()
        self._running = running
        self.rounds += block.rounds

    def _takes_part(self, key: IncarnationId, block: Block) -> bool:
        if self._last_round[key] != block.first_round:
            return self._last_round[key] > block.first_round
        # The incarnation only opens the block, for others to hear. It may have stopped before it read its
        # sensor, and then it sent nothing.
        return not self._records_frames and self._running[key].readings.cover(block)

    def _is_regular(self, replayed: ReplayedNode, block: Block) -> bool:
        spans = self._evidence.nodes[replayed.config.name].regular
        return replayed.liar is None and within(spans, block.start)
