"""How long the controller waits for the nodes' results, once the last block is out."""

from collections.abc import Collection
from math import inf

from rqd_controller.controller.members import Members
from rqd_node.config import RunParams
from rqd_node.limits import WINDOW


class FinishWait:
    """Each of its three limits is set once and never moves back, so no node can keep a run open for ever."""

    def __init__(self, params: RunParams, members: Members) -> None:
        self._timing = params.timing
        self._block = params.block
        self._members = members
        self._finish_by = inf
        """`timing.finish` after half of the wanted nodes had finished. A node that advances gets longer."""
        self._bound = inf
        """The end of the wait, however a node advances."""
        self._grace_by = inf
        """The end of the wait for the other nodes. It counts only while all wanted results are in."""

    def wanted(self, finishers: Collection[str], last_turn: int) -> set[str]:
        """The nodes whose results the verdict needs.

        A node that admits to lying is given up on once it is past `last_turn`, the last position at which a
        script or an order could turn it regular again.
        """
        members = (self._members.all[name] for name in finishers if not self._members.all[name].is_joining)
        return {each.name for each in members if not each.attack or each.report.position <= last_turn}

    def lacking(self, wanted: set[str]) -> list[str]:
        """The wanted nodes whose records are not in yet."""
        return [
            name for name, each in self._members.all.items() if name in wanted and not each.status.complete
        ]

    def limit(self, wanted: set[str], rounds: int, now: float) -> float:
        """When the wait ends, as things stand, in a run of so many `rounds`."""
        timing = self._timing
        everyone = self._members.all
        live = self._members.live(now)
        working = [member for member in live if member.name in wanted]
        if 2 * sum(member.report.finished for member in working) >= len(working):
            self._finish_by = min(self._finish_by, now + timing.finish)
            # In `patient` mode each round that can still be open may take a deadline. No report changes this.
            still_open = min(rounds, (WINDOW + 1) * self._block) if timing.mode == "patient" else 0
            self._bound = min(self._bound, self._finish_by + still_open * timing.deadline)
        lacking = self.lacking(wanted)
        moved_at = max((everyone[name].moved_at for name in lacking), default=-inf)
        advancing = moved_at + max(timing.finish, 2 * timing.heartbeat)
        for_results = min(max(self._finish_by, advancing), self._bound)
        if lacking:
            # A node that joins at the last moment may become wanted after all other results are in.
            return for_results

        # The others' records help a replay, but are not worth more than one deadline.
        others_may_come = any(
            not member.status.complete and (member in live or member.report.retired or member.is_joining)
            for member in everyone.values()
        )
        self._grace_by = min(self._grace_by, now + timing.deadline if others_may_come else now)
        return min(for_results, self._grace_by)
