"""The parts of result.json that only retell the records."""

from collections.abc import Iterator, Mapping
from math import isfinite
from typing import Any

from rqd_controller.experiment.plan import Event
from rqd_controller.judge.case import Case, Part
from rqd_node.protocol.tally import Tally


def finite(figure: float | None) -> float | None:
    return figure if figure is not None and isfinite(figure) else None


def extent(case: Case) -> dict[str, Any]:
    terms = case.plan.terms
    lasts = [taken.heading for part in case.parts.values() for taken in part.regular_snapshots[-1:]]
    seconds = case.account.simulation_seconds or max((last.seconds for last in lasts), default=0.0)
    return {
        "steps": case.reached * (terms.block_steps // terms.block),
        "rounds": max((last.round for last in lasts), default=0),
        "seconds": finite(seconds),
    }


def nodes(case: Case, tallies: Mapping[str, Tally]) -> dict[str, Any]:
    real = case.account.simulation_seconds is None
    return {name: _node(part, tallies.get(name) or Tally(), real) for name, part in case.parts.items()}


def _node(part: Part, tally: Tally, real: bool) -> dict[str, Any]:
    last = part.records.last.heading if part.records.last else None
    memory = [each.heading.peak_rss_mb for each in part.records.snapshots if each.heading.peak_rss_mb]
    return {
        "role": part.role,
        "attack": part.attack,
        "swapped_at": part.until if part.role == "byzantine" and part.until else None,
        "finished": part.finished,
        "missed": tally.missed.total(),
        "missed_from": dict(+tally.missed),
        "rounds_alone": tally.rounds_alone,
        "rejected": dict(sorted((+tally.rejected).items())),
        "restarts": max(part.records.starts - 1, 0),
        "peak_rss_mb": finite(max(memory, default=None)),
        "rounds_per_second": finite(last.round / last.seconds) if real and last and last.seconds else None,
        "waited": finite(tally.waited),
        "readings_replaced": dict(+tally.readings_replaced),
    }


def events(case: Case) -> list[dict[str, Any]]:
    scripted = [event for event in case.plan.events if event.start < case.end and event.start <= case.reached]
    return [event.model_dump() for event in sorted([*scripted, *_unscripted(case)], key=lambda e: e.start)]


def _unscripted(case: Case) -> Iterator[Event]:
    for name, part in case.parts.items():
        brief = case.plan.briefs[name]
        if part.role == "byzantine" and part.until not in (0, *(turn.at for turn in brief.turns)):
            yield Event(kind="swap", label=f"{name} turns to {part.attack}", start=int(part.until))
        elif not any(fault.kind == "kill" for fault in brief.process_faults):
            later = (life for life in part.records.lives.values() if life.incarnation > 1)
            yield from (
                Event(kind="restart", label=f"{name} restarts", start=life.start.head) for life in later
            )
