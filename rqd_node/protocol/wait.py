"""One node's wait for the frames of a round."""

from collections.abc import Sequence
from math import inf

from rqd_node.brief import Brief
from rqd_node.protocol.patience import Patience
from rqd_node.protocol.work import Say, Work


class Wait:
    def __init__(self, brief: Brief, work: list[Work]) -> None:
        self.patience: Patience[int] = Patience(brief.terms.waiting)
        self.lacking: set[int] = set()
        """The awaited sources that have not spoken in the open round."""
        self.opened = 0.0
        self._names, self._work = brief.sources, work
        self._most_blamed = max(brief.rule.defence.bears() or 0, 1) if self.patience.wary else 0
        self._few = 0
        self._since = 0.0
        self._fresh = False

    def open(self, behind: Sequence[int], sources: int, now: float) -> None:
        """`behind` are those of the round's `sources` that have yet to speak."""
        patience, awaited = self.patience, sources
        if patience.probation:
            for source in list(patience.probation):
                patience.kept_up(source, 1, now)
        if patience.gone or patience.benched:
            self.lacking = {source for source in behind if patience.awaits(source, now)}
            awaited -= len(behind) - len(self.lacking)
        else:
            self.lacking = set(behind)
        # Stragglers are to blame only if they could all be liars, and somebody else has spoken.
        self._few = self._most_blamed and min(self._most_blamed, awaited - 1)
        self.opened = self._since = now
        self._fresh = True

    def restart(self, now: float) -> None:
        if self._fresh:
            self.opened = self._since = now
            self._fresh = False

    def spoke(self, source: int, now: float) -> None:
        if self._few:
            self._charge(now)
        self.lacking.remove(source)

    def _charge(self, now: float) -> None:
        if len(self.lacking) <= self._few:
            self.patience.charge(self.lacking, self._since, now)
        self._since = now

    @property
    def due(self) -> float:
        if not self.lacking:
            return inf
        limit = self.opened + self.patience.deadline
        if len(self.lacking) > self._few:
            return limit
        return min(limit, self.patience.runs_out(self.lacking, self._since))

    def tick(self, round_: int, now: float) -> None:
        if now < self.due:
            return
        self._charge(now)
        spent = self.patience.bench_spent(self.lacking, now) if self._few else []
        if now >= self.opened + self.patience.deadline:
            self.patience.gone |= self.lacking
            self._give_up(sorted(self.lacking), round_, "the deadline passed")
        else:
            self._give_up(spent, round_, "its patience ran out")

    def _give_up(self, sources: list[int], round_: int, why: str) -> None:
        self.lacking.difference_update(sources)
        self._work += [Say(f'round {round_}: going on without "{self._names[s]}": {why}') for s in sources]
