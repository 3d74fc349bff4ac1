"""Which incarnations a replay needs, and how far it has to take each."""

from collections.abc import Iterator

from rqd_controller.judge.evidence import RunEvidence
from rqd_controller.judge.node_records import Incarnation
from rqd_controller.judge.replayed_node import RECORD_FRAMES, Contradiction, Impossible, IncarnationId


def records_frames(evidence: RunEvidence) -> bool:
    """Whether the journals hold the values that were heard, so that no node's replay needs another's."""
    return any(config.record_frames for config in evidence.plan.nodes.values())


def last_rounds(evidence: RunEvidence) -> dict[IncarnationId, int]:
    """For each incarnation that is needed, the round that it opens last, and does not close.

    The regular nodes are needed as far as their snapshots. A killed incarnation left no note of its last
    round, so it is needed for as long as anyone heard it, and up to any checkpoint that a later one resumed.
    """
    last: dict[IncarnationId, int] = {}
    for name, node in evidence.nodes.items():
        for snapshot in node.regular_snapshots:
            key = (name, snapshot.incarnation)
            last[key] = max(last.get(key, -1), snapshot.heading.round)
    unexplored = set(last)
    while unexplored:
        key = unexplored.pop()
        for other, round_ in _inputs(evidence, key, last[key]).items():
            if round_ > last.get(other, -1):
                last[other] = round_
                unexplored.add(other)
    return last


def incarnation_of(evidence: RunEvidence, key: IncarnationId) -> Incarnation:
    """Raises Impossible or Contradiction if the incarnation has no journal that can be replayed."""
    name, number = key
    node = evidence.nodes[name]
    if node.role == "foreign":
        raise Impossible(f'Another program played node "{name}", so its values are unknown. {RECORD_FRAMES}')
    if node.role == "regular" and not 0 < number <= node.records.starts:
        raise Contradiction(f'a journal names start {number} of node "{name}", which never was.')
    if node.records.flaws or number not in node.records.incarnations:
        raise Impossible(
            f'The journal of start {number} of node "{name}" is missing or damaged. {RECORD_FRAMES}'
        )
    return node.records.incarnations[number]


def _inputs(evidence: RunEvidence, key: IncarnationId, last_round: int) -> dict[IncarnationId, int]:
    """For `key` to open `last_round`: the incarnations that it needs, each with the round to be opened."""
    name, _ = key
    incarnation = incarnation_of(evidence, key)
    start = incarnation.start
    needs = {}
    if start.parent:
        needs[name, start.parent] = start.round
    if records_frames(evidence):
        return needs
    # A liar may have listened to a round before it spoke in it.
    may_lie = start.attack or incarnation.swaps
    last_heard = last_round if may_lie else last_round - 1
    senders = evidence.plan.nodes[name].senders
    for heard, until in _heard_spans(incarnation, last_heard):
        needs |= {(sender, number): until for sender, number in zip(senders, heard, strict=True) if number}
    return needs


def _heard_spans(incarnation: Incarnation, last: int) -> Iterator[tuple[list[int], int]]:
    """Whom a node heard up to round `last`: each list of incarnations, with its own last round."""
    heard: list[int] = []
    for entry, _ in incarnation.heard():
        if entry.round > last:
            break
        if heard:
            yield heard, entry.round - 1
        heard = entry.incarnations
    if heard:
        yield heard, last
