"""Running scenarios within the budget, and keeping the worst."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from math import ceil, inf
from time import monotonic
from typing import IO

from rqd_controller.hunts.budget import Budget
from rqd_controller.hunts.description import label
from rqd_controller.hunts.requests import Answer, Request, TrialOutcome, TrialsRequest
from rqd_controller.hunts.scenario import Data, Scenario
from rqd_controller.pools.children import Crash
from rqd_controller.pools.pool import Pool
from rqd_controller.runners.progress import Interruption, Progress

CATALOGUE = "catalogue"
SEARCH = "search"
SHRINK = "shrink"
SHRINK_SHARE = 0.25
SHRINK_TRIALS = 160
FEW_SHRINK_TRIALS = 30
"""Shrinking gets at most that share of the budget, and so many trials: few, unless a pattern is to shrink."""
PAGES_SECONDS = 3.0
"""The processor time that is set aside for drawing the pages."""
LARGEST_BROOD = 64
_REQUEST_SECONDS = 4.0
"""About how long one request should take. A longer one loses too much when the time runs out."""
_REMEMBERED = 10_000
"""So many of the latest scenarios are not run again."""
_POLL = 0.1


class Trial(TrialOutcome):
    """An outcome with its place in the hunt."""

    number: int
    stage: str
    scenario: str


@dataclass(frozen=True)
class Find:
    scenario: Scenario
    trial: Trial
    figure: float
    harm: float


@dataclass(frozen=True)
class Terms:
    """What holds for every trial."""

    data: Data
    """The experiment as it was given."""
    files: bytes
    """A zip archive of what the experiment names."""
    aim: str
    strain: list[int]
    budget: Budget
    began: float
    """When the time of the budget began to run, on the monotonic clock."""
    shrinks: bool = True
    """Whether a part of the budget is kept for shrinking."""


@dataclass(frozen=True)
class Onlookers:
    """Who follows a hunt, and who may end it."""

    interruption: Interruption
    progress: Progress
    on_worse: Callable[[Find], None]
    """Called whenever `Trials.worst` has changed."""
    log: IO[str] | None = None
    """Gets each trial as a line of JSON, so that memory does not grow with the budget."""


class Trials:
    """Runs scenarios on a pool: first the catalogue's, then the search's, then the shrinker's.

    Under a count of trials, nothing that a caller can see depends on the clock or on the pool's width. So
    such a hunt repeats from its seed.
    """

    def __init__(self, terms: Terms, pool: Pool, onlookers: Onlookers) -> None:
        self.terms = terms
        self._pool = pool
        self._onlookers = onlookers
        self.count = 0
        """How many trials have run, the catalogue's included."""
        self.spent = 0
        """How many trials have run beyond the catalogue. These count against a budget of trials."""
        self.worst: Find | None = None
        self.worst_by_kind: dict[str, Find] = {}
        """For each kind of attack, the most harmful trial in which all liars ran that kind."""
        self.floor = -inf
        """The catalogue's worst figure. Nothing below it can win."""
        self.crashes = 0
        self.first_crash: Trial | None = None
        self._known: dict[bytes, Trial] = {}
        self._first = Answer()
        """The answer for the experiment as written, which tells how long a single run takes."""
        self._seconds_each = 0.0
        """What a trial has lately taken."""

    @property
    def brood_size(self) -> int:
        """How many trials are best stepped together."""
        budget = self.terms.budget
        if budget.is_time:
            return max(self._request_size(), 2)
        return min(max(int(budget.trials) // 12, 2), LARGEST_BROOD)

    @property
    def broods(self) -> int:
        """How many broods to run at once."""
        budget = self.terms.budget
        return self._pool.width if budget.is_time else min(max(int(budget.trials) // 1000, 2), 64)

    def seconds_left(self, stage: str) -> float:
        # The confirming run is judged and drawn, and a run without the lies goes with it.
        slowness = 8 if self.worst and self.worst.trial.needs_events and not self._first_needs_events() else 3
        ending = slowness * self._first.seconds + PAGES_SECONDS * self._first.load
        seconds = self.terms.budget.seconds - ending
        if stage == SEARCH and self.terms.shrinks and self.terms.budget.is_time:
            seconds -= min(
                SHRINK_SHARE * seconds, self._shrink_trials() * self._seconds_each + 8 * self._first.seconds
            )
        return self.terms.began + seconds - monotonic()

    def trials_left(self, stage: str) -> float:
        trials = self.terms.budget.trials
        if stage == CATALOGUE or trials == inf:
            return inf
        if stage == SEARCH and self.terms.shrinks:
            trials -= min(int(SHRINK_SHARE * trials), self._shrink_trials())
        return trials - self.spent

    def is_over(self, stage: str) -> bool:
        return self._must_stop(stage) or self.trials_left(stage) <= 0

    def run(self, scenarios: Iterable[Scenario], stage: str) -> list[Trial | None]:
        """A trial for each scenario, or None where the budget did not reach."""
        return self.run_broods([list(scenarios)], stage)[0]

    def run_broods(self, broods: Sequence[Sequence[Scenario]], stage: str) -> list[list[Trial | None]]:
        """As `run` for each brood, all at once. No request mixes two broods."""
        new: dict[bytes, Scenario] = {}
        parts: list[list[Scenario]] = []
        for brood in broods:
            before = len(new)
            for scenario in brood:
                if scenario.digest not in self._known and len(new) < self.trials_left(stage):
                    new.setdefault(scenario.digest, scenario)
            parts += self._split(list(new.values())[before:], ceil(self._pool.width / len(broods)))
        outcomes = self._outcomes(parts, stage)
        worst_before = self.worst
        for digest, scenario in new.items():
            if digest in outcomes:
                self._record(scenario, stage, outcomes[digest])
        if self.worst and self.worst is not worst_before:
            self._onlookers.on_worse(self.worst)
        found = [[self._known.get(each.digest) for each in brood] for brood in broods]
        while len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return found

    def ask(self, requests: Sequence[Request], stage: str) -> list[Answer | Crash | None]:
        """The pool's answers, or None for those that came too late. The first trial is always awaited."""
        if self.count and self._must_stop(stage):
            return [None] * len(requests)
        futures = [self._pool.submit(each.model_dump_json().encode(), self.terms.files) for each in requests]
        self._wait(futures, stage)
        answers = [self._pool.answer(future) if future.done() else None for future in futures]
        for future in futures:
            future.cancel()
        return [Answer.model_validate_json(each) if isinstance(each, bytes) else each for each in answers]

    def eligible(self, scenario: Scenario, trial: Trial) -> Find | None:
        """The trial as a find, unless it has no figure or one below the catalogue's worst."""
        if trial.figure is None or trial.harm is None or trial.figure < self.floor:
            return None
        return Find(scenario, trial, trial.figure, trial.harm)

    def settle(self, find: Find) -> None:
        """Take a simpler scenario for the worst."""
        self.worst = find
        self._onlookers.on_worse(find)

    def _shrink_trials(self) -> int:
        has_pattern = self.worst and any("pattern" in lie.attack for lie in self.worst.scenario.lies)
        return SHRINK_TRIALS if has_pattern else FEW_SHRINK_TRIALS

    def _first_needs_events(self) -> bool:
        return any(outcome.needs_events for outcome in self._first.outcomes)

    def _must_stop(self, stage: str) -> bool:
        return bool(self._onlookers.interruption.signal) or self.seconds_left(stage) <= 0

    def _request_size(self) -> int:
        seconds = min(_REQUEST_SECONDS, self.terms.budget.seconds / 12)
        return min(max(int(seconds / max(self._seconds_each, 1e-6)), 1), LARGEST_BROOD)

    def _split(self, scenarios: list[Scenario], workers: int) -> Iterator[list[Scenario]]:
        """One brood in parts that keep so many workers busy, and of which none takes too long."""
        if scenarios:
            is_slow = self._request_size() < 4
            parts = max(
                len(scenarios) // self._request_size(),
                min(workers, len(scenarios) // (1 if is_slow else 8)),
                1,
            )
            for part in range(parts):
                yield scenarios[len(scenarios) * part // parts : len(scenarios) * (part + 1) // parts]

    def _wait(self, futures: list[Future[bytes | Crash]], stage: str) -> None:
        budget = self.terms.budget
        while wait(futures, _POLL).not_done:
            elapsed = min(monotonic() - self.terms.began, budget.seconds)
            self._onlookers.progress.show(int(elapsed) if budget.is_time else self.count)
            has_a_trial = self.count or futures[0].done()
            if self._onlookers.interruption.signal or (has_a_trial and self._must_stop(stage)):
                return
            if any(future.cancelled() for future in futures):
                return

    def _outcomes(self, parts: Sequence[list[Scenario]], stage: str) -> dict[bytes, TrialOutcome]:
        """By digest. If a process dies, its scenarios run again one by one, so that only the guilty crash."""
        terms = self.terms
        requests = [
            TrialsRequest(experiment=terms.data, scenarios=part, aim=terms.aim, strain=terms.strain)
            for part in parts
        ]
        outcomes: dict[bytes, TrialOutcome] = {}
        again = []
        answers = self.ask(requests, stage) if requests else []
        for part, answer in zip(parts, answers, strict=True):
            if isinstance(answer, Answer):
                outcomes |= {
                    each.digest: outcome for each, outcome in zip(part, answer.outcomes, strict=True)
                }
                self._time(answer, stage)
            elif answer and len(part) > 1:
                again += [[scenario] for scenario in part]
            elif answer:
                last = "".join(answer.output.strip().splitlines()[-1:])
                outcomes[part[0].digest] = TrialOutcome(
                    error=f"the trial's process ended {answer.how}. {last}".strip()
                )
        return outcomes | (self._outcomes(again, stage) if again else {})

    def _time(self, answer: Answer, stage: str) -> None:
        each = answer.seconds / len(answer.outcomes)
        if not self._first.outcomes:
            self._first = answer
            # A batch takes far less for each trial than a single run does, unless timing plays a part.
            self._seconds_each = each if self._first_needs_events() else each / 4
        elif stage == SEARCH and len(answer.outcomes) >= self._request_size() / 2:
            self._seconds_each = each

    def _record(self, scenario: Scenario, stage: str, outcome: TrialOutcome) -> None:
        self.count += 1
        trial = Trial(number=self.count, stage=stage, scenario=label(scenario), **dict(outcome))
        self._known[scenario.digest] = trial
        if self._onlookers.log:
            print(trial.model_dump_json(), file=self._onlookers.log)
        if stage != CATALOGUE:
            self.spent += 1
        if trial.error:
            self.crashes += 1
            self.first_crash = self.first_crash or trial
        if trial.figure is None or trial.harm is None or stage == SHRINK:
            return
        find = Find(scenario, trial, trial.figure, trial.harm)
        kinds = {lie.attack["kind"] for lie in scenario.lies}
        if len(kinds) == 1:
            (kind,) = kinds
            self.worst_by_kind[kind] = max(self.worst_by_kind.get(kind, find), find, key=_rank)
        if stage == CATALOGUE and find.figure > self.floor:
            self.floor = find.figure
            self.worst = find
        elif find.figure >= self.floor and (self.worst is None or _rank(find) > _rank(self.worst)):
            self.worst = find


def _rank(find: Find) -> tuple[float, bool]:
    """Among equals, one in which timing decides nothing wins, since it repeats on daemons to the bit."""
    return find.harm, not find.trial.needs_events
