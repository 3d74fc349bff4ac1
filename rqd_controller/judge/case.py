"""What a run folder says happened: who was regular until when, who finished, and what is missing."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Literal

from rqd_controller.broadcast.account import Account, Known, read_account
from rqd_controller.broadcast.live import logged_blocks
from rqd_controller.broadcast.sampling import Sampler
from rqd_controller.experiment.plan import Plan
from rqd_controller.folder import RunFolder
from rqd_controller.graphs.wording import quoted
from rqd_controller.judge.records import NodeRecords, Snapshot
from rqd_controller.judge.seal import broken_seals
from rqd_node.errors import Damaged
from rqd_node.learning.block import Block


@dataclass(frozen=True)
class Part:
    """A node's part in the run."""

    records: NodeRecords
    role: Literal["regular", "byzantine", "foreign"]
    attack: str | None
    until: float
    """Its costs count in the envelope for the blocks that start before this position."""
    finished: bool

    @property
    def survives(self) -> bool:
        return self.until == inf

    @property
    def regular_snapshots(self) -> list[Snapshot]:
        if not self.until:
            return []
        return [
            s for s in self.records.snapshots if not s.heading.attack and s.heading.position <= self.until
        ]


class Case:
    def __init__(self, folder: RunFolder, plan: Plan) -> None:
        self.folder, self.plan = folder, plan
        self.doubts: list[str] = []
        """Why the run cannot pass."""
        self.notes: list[str] = []
        self.account = account = self._read_account()
        self.end = account.position if account.ending == "stopped" else plan.terms.length
        """Where the nodes were meant to finish."""
        known = {name: account.nodes.get(name) or Known() for name in plan.briefs}
        records = {
            name: NodeRecords(folder.node(name), plan.briefs[name], known[name].starts) for name in known
        }
        furthest = max((each.last.heading.position for each in records.values() if each.last), default=0)
        due = min(self.end, furthest + 1)
        self.parts = {name: self._part(name, records[name], known[name], due) for name in plan.briefs}
        self.survivors = [name for name, part in self.parts.items() if part.survives]
        self.liars = [name for name, part in self.parts.items() if part.role != "regular"]
        taken = [each.heading.position for part in self.parts.values() for each in part.regular_snapshots]
        self.reached = max(taken, default=0)
        self._weigh()

    def _read_account(self) -> Account:
        try:
            account = read_account(self.folder.controller)
            if account.run != self.plan.terms.run:
                raise Damaged("controller/account.json is from another run.")
        except Damaged as error:
            self.doubts.append(str(error))
            return Account(run=self.plan.terms.run)
        return account

    def _part(self, name: str, records: NodeRecords, known: Known, due: int) -> Part:
        """The plan's turns and kills count only if they fall before `due`."""
        brief, last = self.plan.briefs[name], records.last
        finished = last is not None and last.heading.final and last.heading.position == self.end
        if name in self.plan.foreign:
            return Part(records, "foreign", None, 0, finished or known.complete)
        turns = [(turn.at, turn.attack["kind"]) for turn in brief.turns if turn.at < due]
        for life in records.lives.values():
            turns += [(turn.position, turn.attack.get("kind")) for turn in life.turns]
            if life.start.attack:
                # Its earlier, regular self may have got as far as the controller had.
                turns.append((life.start.head if life.incarnation > 1 else 0, life.start.attack.get("kind")))
        if known.attack and not turns:
            turns.append((known.attack_at, known.attack))
        if turns:
            return Part(records, "byzantine", str(turns[-1][1]), min(at for at, _ in turns), finished)
        deaths = [fault.at for fault in brief.process_faults if fault.seconds is None and fault.at < due]
        return Part(records, "regular", None, min(deaths, default=inf), finished)

    def _weigh(self) -> None:
        plan, account = self.plan, self.account
        self.doubts += broken_seals(self.folder.path)
        if account.ending == "killed":
            self.doubts.append(f"The controller was killed for good after {account.position:,} {plan.unit}.")
        if account.ending == "stopped":
            stopped = f"The operator stopped the run after {self.end:,} of {plan.terms.length:,} {plan.unit}."
            (self.notes if self.end else self.doubts).append(stopped)
        if not self.survivors:
            self.doubts.append("No regular node was left at the end.")
        if unfinished := [name for name in self.survivors if not self.parts[name].finished]:
            least = min(
                last.heading.position if (last := self.parts[n].records.last) else 0 for n in unfinished
            )
            whose = f"Node {quoted(unfinished)}" if len(unfinished) == 1 else f"Nodes {quoted(unfinished)}"
            self.doubts.append(
                f"{whose} did not finish: the records reach {least:,} of {self.end:,} {plan.unit}."
            )
        for name, part in self.parts.items():
            # A liar could spoil any verdict by spoiling its own records.
            (self.doubts if part.role == "regular" else self.notes).extend(part.records.flaws)
            if part.role == "regular" and not part.records.flaws and (part.finished or not part.survives):
                self._weigh_snapshots(name, part)

    def _weigh_snapshots(self, name: str, part: Part) -> None:
        taken = {snapshot.heading.position for snapshot in part.records.snapshots}
        due = part.until
        # Nobody waits for a node that is to be killed for good, so the run may end before it gets there.
        if not part.survives and (due := max(taken, default=0)) < part.until:
            self.notes.append(f'The records of node "{name}" end at {due:,}, before its scripted kill.')
        lacking = [at for at in self.schedule[1:] if at <= due and at not in taken]
        if lacking:
            self.doubts.append(f'Node "{name}" lacks its snapshot after {lacking[0]:,} {self.plan.unit}.')
        elif part.finished and not any(life.end == self.end for life in part.records.lives.values()):
            self.doubts.append(f'The journal of node "{name}" stops before the end of the run.')

    @property
    def finished(self) -> bool:
        return bool(self.end and self.survivors) and all(self.parts[name].finished for name in self.survivors)

    @cached_property
    def schedule(self) -> list[int]:
        """The positions of the run's snapshots, from 0 to the furthest that a regular node reached."""
        length, count = self.plan.terms.length, self.plan.course.snapshots
        return sorted({min(length * k // count, self.reached) for k in range(count + 1)})

    def blocks(self) -> Iterator[Block]:
        """Those that a regular node learned from. Raises Damaged if the controller's log lacks some."""
        plan, position = self.plan, 0
        if not self.reached:
            return
        if plan.world.dynamics is None:
            blocks = logged_blocks(self.folder.controller, plan.terms)
        else:
            blocks = Sampler(plan.course, plan.world.dynamics).blocks()
        for block in blocks:
            if block.start != position:
                break
            yield block
            if (position := block.end) >= self.reached:
                return
        raise Damaged(f"controller/blocks is incomplete: it ends after {position:,} steps.")
