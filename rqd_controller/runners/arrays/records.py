"""The journals, snapshots and logs that the nodes would have written, from the engine's arrays."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.runners.arrays.defenders import Sample
from rqd_controller.runners.arrays.edges import Edges
from rqd_controller.runners.simulator import HOP
from rqd_controller.runners.virtual_time import BufferedFiles
from rqd_node.arrays import Bools, Floats
from rqd_node.daemon.store import encode_append
from rqd_node.learning.block import Block
from rqd_node.protocol.entries import Entry, Finished, Heard, HeardRounds, SnapshotHeading, Started, Swapped
from rqd_node.protocol.frames import HEADER_BYTES, wire_bytes
from rqd_node.protocol.messages import Report
from rqd_node.protocol.recorder import ranges_of
from rqd_node.protocol.records import encode_arrays, encode_record
from rqd_node.protocol.work import Append


@dataclass
class NodeState:
    """One node's part of a snapshot. The fields after `arrays` are those of `SnapshotHeading`."""

    node: int
    arrays: dict[str, NDArray[Any]]
    suspicion: list[float]
    suspected_since: dict[str, int]
    attack: str | None = None
    told: Mapping[str, Floats] = field(default_factory=dict)


class Records:
    """Counts what the nodes would have counted, and writes each node's files into its plan's folder.

    Nodes and links have the numbers of `Edges`. Call `flush` at the end.
    """

    def __init__(self, plans: Sequence[Plan], folders: Sequence[RunFolder], edges: Edges) -> None:
        self._edges = edges
        self._length = plans[0].params.length
        self._files = [
            BufferedFiles(folder.node(name))
            for plan, folder in zip(plans, folders, strict=True)
            for name in plan.nodes
        ]
        links = len(edges.sender)
        self._by_link = {key: np.zeros(links, np.intp) for key in ("due", "missed", "sampled", "trimmed")}
        self._link_bytes = np.zeros(links, np.intp)
        self._report_bytes = 0
        """What any one node has sent the controller."""
        self._rounds_alone = np.zeros(len(edges.configs), np.intp)
        self._refused = np.zeros(len(edges.configs), np.intp)
        self._journalled = np.zeros(links, bool)
        """The links that the journals last said were heard."""
        for node, config in enumerate(edges.configs):
            run = config.params.run
            started = Started(
                run=run, node=config.name, start=0, round=0, parent=0, attack=None, head=0, lost=False
            )
            self._append(node, started)

    def arrange(self, position: int, liars: Collection[int]) -> None:
        """Note which links carry frames from `position` on. A liar sends nothing to those who overhear."""
        self._sending = np.zeros(len(self._edges.sender), bool)
        for node, config in enumerate(self._edges.configs):
            receivers = config.neighbours_at(position).out_neighbours
            if node not in liars:
                receivers += config.overheard_by
            self._sending[self._edges.out_of(node, receivers)] = True

    def swap(self, node: int, attack: dict[str, Any] | None, position: int, round_: int) -> None:
        self._append(node, Swapped(attack=attack, position=position, round=round_))
        self._log(node, round_, f'attacking with "{attack["kind"]}"' if attack else "regular again")

    def count_samples(self, samples: Iterable[Sample]) -> None:
        for links, overruled, size in samples:
            self._by_link["trimmed"][links] += overruled
            self._by_link["sampled"][links] += size

    def count_refused(self, links: Bools) -> None:
        np.add.at(self._refused, self._edges.receiver[links], 1)

    def count_frames(self, block: Block, exchanging: Sequence[int], learned: Bools, heard: Bools) -> None:
        """Journal a block. `heard` is (rounds, links), or has a single row that holds for all rounds."""
        self._journal(block.first_round, heard)
        self._by_link["due"] += learned * len(exchanging)
        weight = len(exchanging)
        if len(heard) > 1:
            heard = heard[exchanging]
            weight = 1
        heard = heard & learned
        self._by_link["missed"] += weight * (learned & ~heard).sum(axis=0)
        has_links = np.diff(self._edges.first) > 0
        self._rounds_alone[~has_links] += len(exchanging)
        if has_links.any():
            anybody = np.logical_or.reduceat(heard, self._edges.first[:-1][has_links], axis=1)
            self._rounds_alone[has_links] += weight * (~anybody).sum(axis=0)

    def count_bytes(self, block: Block, widths: Sequence[int], lost: Bools | None) -> None:
        """Count a block's frames, given each round's width, and one report for each node."""
        size_of = {width: wire_bytes(HEADER_BYTES + 8 * width) if width else 0 for width in set(widths)}
        sizes = np.array([size_of[width] for width in widths], np.intp)
        # A frame that a fault takes is sent as a bare header.
        saved = 0 if lost is None else np.maximum(sizes - wire_bytes(HEADER_BYTES), 0) @ lost
        self._link_bytes += self._sending * (sizes.sum() - saved)
        report = Report(
            incarnation=1, done=block.number + 1, ready=True, position=block.end, round=block.first_round
        )
        self._report_bytes += wire_bytes(len(report.encode()))

    def snapshots(
        self, states: Iterable[NodeState], position: int, round_: int, returned: bool = False
    ) -> None:
        """`returned` marks the table with which a liar becomes regular again."""
        is_final = position == self._length
        # A model for each node would take longer than its rounds, so the nodes' own parts replace one's data.
        shared = SnapshotHeading(
            position=position,
            round=round_,
            seconds=round_ * HOP,
            final=is_final,
            attack=None,
            told={},
            tally={},
            suspicion=[],
            suspected_since={},
            returned=returned,
        ).model_dump(exclude_unset=True)
        tallies = self._tallies()
        for state in states:
            heading = shared | {
                "attack": state.attack,
                "told": ranges_of(state.told),
                "tally": tallies[state.node],
                "suspicion": state.suspicion,
                "suspected_since": state.suspected_since,
            }
            if is_final:
                self._append(state.node, Finished(end=position, round=round_))
                self._log(state.node, round_, f"finished after {round_} rounds")
            self._files[state.node].write(f"{SnapshotHeading.file}.1", encode_arrays(heading, state.arrays))

    def flush(self) -> None:
        for files in self._files:
            files.flush()

    def _append(self, node: int, entry: Entry) -> None:
        self._files[node].write(f"{entry.file}.1", encode_append(Append(entry, None)))

    def _log(self, node: int, round_: int, text: str) -> None:
        self._files[node].write("log", f"{round_ * HOP:.3f} {text}\n".encode("utf-8", "replace"))

    def _journal(self, first_round: int, heard: Bools) -> None:
        edges = self._edges
        varying = set(edges.receiver[(heard != heard[0]).any(axis=0)].tolist())
        changed = set(edges.receiver[heard[0] != self._journalled].tolist())
        for node in varying | changed:
            own = heard[:, edges.first[node] : edges.first[node + 1]]
            if node in varying:
                meta = HeardRounds(round=first_round, rounds=len(own)).model_dump()
                self._files[node].write("journal.1", encode_record(meta, np.packbits(own, axis=1).tobytes()))
            else:
                self._append(node, Heard(round=first_round, incarnations=own[0].astype(int).tolist()))
        self._journalled = heard[-1].copy()

    def _tallies(self) -> list[dict[str, Any]]:
        """Each node's `Counters` as data."""
        by_link = {key: counts.tolist() for key, counts in self._by_link.items()}
        first = self._edges.first.tolist()
        sent = np.bincount(self._edges.sender, self._link_bytes, len(self._files)).astype(np.intp).tolist()
        alone = self._rounds_alone.tolist()
        refused = self._refused.tolist()
        tallies = []
        for node, senders in enumerate(self._edges.senders):
            links = slice(first[node], first[node + 1])
            tally: dict[str, Any] = {
                key: {name: count for name, count in zip(senders, counts[links], strict=True) if count}
                for key, counts in by_link.items()
            }
            tally |= {
                "rejected": {"non_finite": refused[node]} if refused[node] else {},
                "readings_replaced": {},
                "bytes_sent": {"controller": self._report_bytes, "neighbours": sent[node]},
                "rounds_alone": alone[node],
                "waited": 0.0,
            }
            tallies.append(tally)
        return tallies
