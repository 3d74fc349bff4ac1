"""What happened in a run although neither the file nor the operator asked for it, as its records show."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from math import ceil, inf, prod
from typing import Any, NamedTuple

import numpy as np

from rqd_controller.controller.history import Outage
from rqd_controller.experiment.plan import Edge, Event
from rqd_controller.files.wording import listed
from rqd_controller.judge.downtime import label_of, slack
from rqd_controller.judge.evidence import RunEvidence
from rqd_controller.judge.node_records import Incarnation
from rqd_controller.judge.summary import TimelineEvent
from rqd_node.link_fault import LinkFault

SHORTEST_OUTAGE = 3
"""A sender must go unheard for this many exchanges in a row."""
MOST_OUTAGES = 100
"""Of more outages than this, the longest are kept."""


@dataclass(frozen=True)
class Incident:
    """An unplanned swap, restart, death or outage."""

    event: Event
    fault: dict[str, Any] | None
    """The nearest fault that an experiment file can script, if there is one."""


class _Silence(NamedTuple):
    """A span of positions in which a link carried nothing."""

    edge: Edge
    start: int
    until: int
    exchanges: int
    """About how many frames were due in that span."""


def incidents(evidence: RunEvidence) -> list[Incident]:
    found = [_downtime(evidence, outage) for outage in evidence.outages]
    for name in evidence.nodes:
        found += _swaps(evidence, name)
        found += _restarts(evidence, name)
        found += _death(evidence, name)
    # A simulated link fails only when it is told to.
    if not evidence.simulated:
        found += _outages(evidence, found)
    return found


def timeline(evidence: RunEvidence, unplanned: list[Incident]) -> list[TimelineEvent]:
    """The scripted and ordered events that the run reached, and the incidents, in order."""
    events = [
        event
        for event in evidence.plan.events
        if event.start < evidence.end and event.start <= evidence.reached
    ]
    events += [incident.event for incident in unplanned]
    events.sort(key=lambda event: event.start)
    return [TimelineEvent(event.kind, event.label, event.start, event.until) for event in events]


def _downtime(evidence: RunEvidence, outage: Outage) -> Incident:
    """No fault can script a plant's outage, and the journals say more than this about a silent node."""
    kind = "plant" if outage.subject == "plant" else "silence"
    fault: dict[str, Any] | None = None
    if outage.restarted:
        kind = "restart"
        victim = {"controller": True} if outage.node is None else {"node": outage.node}
        fault = {
            "kind": "kill",
            **victim,
            "at": outage.position,
            "restart_after": round(outage.seconds or 0, 3),
        }
    elif outage.node is not None and outage.until is None and evidence.run_state.over:
        kind = "death"
        fault = {"kind": "kill", "node": outage.node, "at": outage.position}
    if outage.node in evidence.plan.foreign:
        fault = None
    return Incident(
        Event(kind=kind, label=label_of(outage), start=outage.position, until=outage.until), fault
    )


def _swaps(evidence: RunEvidence, name: str) -> Iterator[Incident]:
    node = evidence.nodes[name]
    if node.role != "byzantine":
        return
    at, end = node.lying[-1]
    if end < inf or any(turn.at == at for turn in evidence.plan.nodes[name].attacks):
        return
    attacks = []
    for incarnation in node.records.incarnations.values():
        attacks += [incarnation.start.attack, *(swap.attack for swap in incarnation.swaps)]
    # A journal must not choose code for whoever runs as-run.yaml.
    built_in = [attack for attack in attacks if attack and "python" not in attack]
    fault = None
    if built_in:
        fault = {"kind": "swap", "node": name, "at": at, "attack": built_in[-1], "planned": False}
    yield Incident(Event(kind="swap", label=f"{name} turns to {node.attack}", start=at), fault)


def _restarts(evidence: RunEvidence, name: str) -> Iterator[Incident]:
    incarnations = evidence.nodes[name].records.incarnations.values()
    restarts = [each.start.head for each in incarnations if each.number > 1]
    # Each scripted kill explains the first restart after it.
    for kill in evidence.plan.nodes[name].process_faults:
        explained = next((at for at in restarts if at >= kill.at), None)
        if kill.kind == "kill" and explained is not None:
            restarts.remove(explained)
    # The controller's history has the other restarts, unless the run is one of rqd 0.2.
    for outage in evidence.outages:
        if outage.node == name and outage.restarted and restarts:
            nearest = min(restarts, key=lambda at: abs(at - (outage.until or 0)))
            restarts.remove(nearest)
    for at in restarts:
        fault = {"kind": "kill", "node": name, "at": at, "restart_after": 0}
        yield Incident(Event(kind="restart", label=f"{name} restarts", start=at), fault)


def _death(evidence: RunEvidence, name: str) -> Iterator[Incident]:
    node = evidence.nodes[name]
    at = node.records.position
    if any(outage.node == name and outage.until is None for outage in evidence.outages):
        return
    if node.survives and not node.finished and evidence.run_state.over and at < evidence.end:
        event = Event(kind="death", label=f"{name} is last on record", start=at)
        yield Incident(event, {"kind": "kill", "node": name, "at": at})


def _outages(evidence: RunEvidence, of_processes: list[Incident]) -> list[Incident]:
    """The silences on links that nothing else explains. Links that were silent together form one outage."""
    halts = {name: [f.at for f in config.process_faults] for name, config in evidence.plan.nodes.items()}
    # While a node catches up, it and its neighbours miss each other too.
    for outage in evidence.outages:
        if outage.node is not None and outage.restarted:
            halts[outage.node].append(outage.until or 0)
    for incident in of_processes:
        if incident.fault and "node" in incident.fault:
            halts[incident.fault["node"]].append(incident.event.start)
    margin = slack(evidence.plan)

    links: dict[tuple[int, int], list[list[str]]] = defaultdict(list)
    for name in evidence.survivors:
        for silence in _silences(evidence, name):
            halted = (at for node in silence.edge for at in halts[node])
            near_a_halt = any(silence.start - margin <= at <= silence.until + margin for at in halted)
            if not near_a_halt and not _is_scripted(evidence, silence):
                links[silence.start, silence.until].append(list(silence.edge))

    longest = sorted(links, key=lambda span: span[0] - span[1])[:MOST_OUTAGES]
    found = []
    for start, until in sorted(longest):
        cut = links[start, until]
        label = "outage of " + listed((f"{sender} → {receiver}" for sender, receiver in cut), 4)
        fault = {"kind": "drop", "rate": 1, "links": cut, "from": start, "until": until}
        found.append(Incident(Event(kind="outage", label=label, start=start, until=until), fault))
    return found


def _silences(evidence: RunEvidence, receiver: str) -> Iterator[_Silence]:
    records = evidence.nodes[receiver].records
    if not records.counters.missed.total() or records.flaws or not records.last:
        return
    senders = evidence.plan.nodes[receiver].senders
    # A journal counts rounds. The snapshots say at which positions some of those rounds fell.
    known = {(0, 0), *((each.heading.round, each.heading.position) for each in records.snapshots)}
    rounds, positions = np.array(sorted(known)).T
    for incarnation in records.incarnations.values():
        for slot, first, last in _unheard(incarnation):
            start, until = (round(at) for at in np.interp([first, last], rounds, positions))
            # Under `exchange.every`, a frame is due in only some rounds.
            exchanges = ceil((last - first) / evidence.plan.rule.every)
            if start < until and exchanges >= SHORTEST_OUTAGE:
                yield _Silence((senders[slot], receiver), start, until, exchanges)


def _unheard(incarnation: Incarnation) -> Iterator[tuple[int, int, int]]:
    """Each time that a sender went unheard: its slot, the first round without it, and the next with it."""
    since: dict[int, int] = {}
    changes = ((entry.round, entry.incarnations) for entry, _ in incarnation.heard())
    # Hearing everyone at the end closes the silences that are still open.
    ending = (incarnation.whole, [1] * incarnation.senders)
    for round_, heard in chain(changes, [ending]):
        for slot, was_heard in enumerate(heard):
            if not was_heard:
                since.setdefault(slot, round_)
                continue
            first = since.pop(slot, round_)
            # A restarted node redoes old rounds alone.
            is_catching_up = incarnation.number > 1 and first <= incarnation.start.round
            if first < round_ and not is_catching_up:
                yield slot, first, round_


def _is_scripted(evidence: RunEvidence, silence: _Silence) -> bool:
    """Whether the graph's schedule, a lie or a scripted fault explains the silence."""

    def overlaps(start: float, until: float) -> bool:
        return start < silence.until and silence.start < until

    sender, receiver = silence.edge
    graphs = evidence.plan.nodes[receiver].neighbourhoods_in(silence.start, silence.until)
    if any(sender not in graph.in_neighbours for graph in graphs):
        return True
    if any(overlaps(*span) for name in silence.edge for span in evidence.lying.get(name, ())):
        return True
    faults = [
        fault
        for fault in evidence.plan.nodes[sender].link_faults
        if receiver in fault.receivers and overlaps(fault.start, fault.until)
    ]
    stays_silent = 1 - prod(map(_chance_of_recovery, faults))
    return bool(faults) and stays_silent ** (silence.exchanges - 1) > 1e-9


def _chance_of_recovery(fault: LinkFault) -> float:
    """About the chance that a frame gets through this fault in time, when the frame before did not."""
    if fault.traits.takes_time:
        return 0.0
    return (1 - fault.rate) / (fault.burst or 1) if fault.traits.loses else 1.0
