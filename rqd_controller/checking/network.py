"""The full study of a plan's graphs, within a time limit."""

import json
from dataclasses import dataclass, field
from time import monotonic

from rqd_controller.checking import agreement
from rqd_controller.checking.findings import GraphFindings
from rqd_controller.experiment.plan import Plan
from rqd_controller.graphs.mending import mend
from rqd_controller.graphs.robustness import Robustness, robustness, robustness_for
from rqd_controller.graphs.wiring import Wiring
from rqd_controller.graphs.wording import counted

# More edges than this are left to --json.
EDGES_SHOWN = 24


@dataclass
class Network:
    graphs: list[GraphFindings] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


def study(plan: Plan, seconds: float) -> Network:
    """Measuring the graphs gets `seconds`, shared between them, and so does mending them."""
    r, stages = agreement.needed_robustness(plan), agreement.stages(plan)
    keys = [tuple(stage.senders.values()) for stage in stages]
    network, share = Network(), seconds / len(set(keys))
    known: dict[object, GraphFindings] = {}
    for key, stage in zip(keys, stages, strict=True):
        if key not in known:
            known[key] = _study_one(plan, stage, r, share, network)
        network.graphs.append(known[key])
    network.advice = list(dict.fromkeys(network.advice))
    return network


def _measure(wiring: Wiring, r: int, seconds: float, exactly: bool = True) -> Robustness:
    """However short the time, this knows all that a run's warnings do."""
    deadline = monotonic() + seconds
    quick = robustness_for(wiring, r)
    if quick.exact or not (exactly or quick.at_least < r <= quick.at_most):
        return quick
    full = robustness(wiring, deadline - monotonic())
    upper = min(full, quick, key=lambda found: found.at_most)
    return Robustness(max(full.at_least, quick.at_least), upper.at_most, upper.witness)


def _study_one(plan: Plan, stage: agreement.Stage, r: int, seconds: float, network: Network) -> GraphFindings:
    wiring = stage.wiring()
    found = _measure(wiring, r, seconds)
    edges: list[tuple[str, str]] | None = []
    if reason := agreement.too_weak(stage.title, found, r):
        edges = mend(wiring, r, seconds, plan.liars)
        network.advice += _remedies(stage.title, wiring, found, r, edges)
    else:
        reason = agreement.weakened_for_good(
            plan, stage, lambda left: _measure(left, r, seconds, exactly=False)
        )
        if reason:
            network.advice.append("End those faults before the run does, with `until` or `restart_after`.")
    network.reasons += [reason] if reason else []
    return {
        "edges": sum(map(len, stage.senders.values())),
        "directed": not wiring.undirected,
        "rooted": found.at_least > 0,
        "robustness": {"at_least": found.at_least, "at_most": found.at_most},
        "witness": None if found.witness is None else list(map(list, found.witness)),
        "mend": None if edges is None else list(map(list, edges)),
    }


def _remedies(
    title: str, wiring: Wiring, found: Robustness, r: int, edges: list[tuple[str, str]] | None
) -> list[str]:
    if edges is None:
        return [
            f"No graph of {counted(wiring.size, 'node')} is {r}-robust. Use at least {2 * r - 1} nodes, "
            f"or an `f` of at most {(wiring.ceiling - 1) // 2}."
        ]
    advice = []
    if found.at_most >= r:
        advice.append("A longer `--time-limit` may settle the robustness.")
    if edges:
        shown = json.dumps(edges[:EDGES_SHOWN], ensure_ascii=False)
        rest = f" and {len(edges) - EDGES_SHOWN:,} more, which --json lists" * (len(edges) > EDGES_SHOWN)
        way = "both ways" if wiring.undirected else "as [sender, hearer]"
        goal = "rooted" if r == 1 else f"{'provably ' * (found.at_most >= r)}{r}-robust"
        advice.append(f"To make {title} {goal}, add {counted(len(edges), 'edge')}, {way}: {shown}{rest}.")
    return advice
