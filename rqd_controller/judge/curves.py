"""curves.npz: the run over time, and by edge."""

from collections.abc import Mapping, Sequence
from math import nan

import numpy as np

from rqd_controller.judge.case import Case
from rqd_controller.judge.records import Snapshot
from rqd_controller.judge.result import Arrays
from rqd_controller.judge.survey import Survey
from rqd_controller.judge.yardstick import Yardstick
from rqd_node.arrays import Floats, Ints
from rqd_node.protocol.tally import Tally

PAIRS = 6
_MEASURES = ("q_error", "disagreement", "policy_loss")


def curves_of(
    case: Case, survey: Survey, yardstick: Yardstick, finals: Sequence[Floats], tallies: Mapping[str, Tally]
) -> Arrays:
    plan, names, positions = case.plan, list(case.parts), case.schedule
    pairs, shape = _telling_pairs(survey, yardstick, finals), plan.terms.space.shape
    regular = [_by_position(part.regular_snapshots) for part in case.parts.values()]
    values, seconds, figures = np.full((len(positions), len(names), len(pairs)), nan), [], []
    for row, position in enumerate(positions):
        taken = {place: own[position] for place, own in enumerate(regular) if position in own}
        tables = {place: snapshot.table().reshape(shape) for place, snapshot in taken.items()}
        if not position:
            tables = {place: plan.initial[name] for place, name in enumerate(names) if case.parts[name].until}
        for place, table in tables.items():
            values[row, place] = table.flat[pairs]
        figures.append(yardstick.measure(list(tables.values())))
        seconds.append(min((each.heading.seconds for each in taken.values()), default=nan if position else 0))
    ends = np.array([survey.ends_at(position, pairs) for position in positions])
    return {
        "position": np.array(positions),
        "seconds": np.array(seconds, float),
        **{key: np.array([each[key] for each in figures], float) for key in _MEASURES},
        "breach": np.array([survey.breach_at.get(position, nan) for position in positions]),
        "names": np.array(names, str),
        "pairs": np.column_stack(np.divmod(pairs, shape[1])),
        "values": values,
        "low": ends[:, 0],
        "high": ends[:, 1],
        **_by_edge(case, tallies),
    }


def _by_position(snapshots: Sequence[Snapshot]) -> dict[int, Snapshot]:
    return {snapshot.heading.position: snapshot for snapshot in snapshots}


def _telling_pairs(survey: Survey, yardstick: Yardstick, finals: Sequence[Floats]) -> Ints:
    counts, target = yardstick.counts, yardstick.target
    state = int((yardstick.dynamics.start if yardstick.dynamics else yardstick.visits.sum(axis=1)).argmax())
    guide = target if target is not None else finals[0] if finals else -yardstick.visits
    ranked = np.argsort(np.where(counts[state], guide[state], np.inf), kind="stable")
    chosen = (state * counts.shape[1] + ranked[:2]).tolist()
    chosen += [breach.pair for breach in sorted(survey.breaches.values(), reverse=True)[:1]]
    if finals:
        tables = np.array(finals)
        gaps = [] if target is None else [np.abs(tables - target).max(axis=0)]
        for gap in [*gaps, np.ptp(tables, axis=0)]:
            open_ = np.where(counts, gap, -1.0).ravel()
            for _ in range(2):
                open_[chosen] = -1
                chosen += [int(open_.argmax())] if not open_.max() < 0 else []
    return np.array(list(dict.fromkeys(chosen))[:PAIRS])


def _by_edge(case: Case, tallies: Mapping[str, Tally]) -> Arrays:
    places = {name: place for place, name in enumerate(case.parts)}
    edges = list(dict.fromkeys(edge for graph in case.plan.graphs for edge in graph))
    heard = [(sender, tallies.get(hearer) or Tally()) for sender, hearer in edges]
    said = {liar: _by_position(case.parts[liar].records.snapshots) for liar in case.liars}
    lying = [edge for edge in edges if edge[0] in said]
    unknown = (nan, nan, nan)
    told = [
        [
            said[liar][at].heading.told.get(hearer, unknown) if at in said[liar] else unknown
            for liar, hearer in lying
        ]
        for at in case.schedule
    ]

    def numbered(some: list[tuple[str, str]]) -> Ints:
        return np.array([(places[sender], places[hearer]) for sender, hearer in some], int).reshape(-1, 2)

    return {
        "edges": numbered(edges),
        "missed": np.array([tally.missed[sender] / (tally.due[sender] or nan) for sender, tally in heard]),
        "trimmed": np.array(
            [tally.trimmed[sender] / (tally.sampled[sender] or nan) for sender, tally in heard]
        ),
        "liar_edges": numbered(lying),
        "told": np.array(told, float).reshape(len(case.schedule), len(lying), 3),
    }
