"""A node's journals and snapshots, as far as they are whole. Tables stay on disk until they are asked for."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rqd_node.arrays import Floats
from rqd_node.config import NodeConfig
from rqd_node.daemon.store import numbered, read_readings
from rqd_node.errors import Damaged, shortage
from rqd_node.protocol.checkpoint import Counters
from rqd_node.protocol.entries import (
    Finished,
    Heard,
    HeardRounds,
    Mark,
    SnapshotHeading,
    Started,
    Swapped,
    read_journal_entry,
)
from rqd_node.protocol.records import Record, Torn, decode_arrays, read_record, read_records

_SMALL_TABLE = 128
"""Up to this many entries, holding a table costs less than reading it again."""
_MALFORMED = (KeyError, TypeError, ValueError, OverflowError)


class Snapshot(NamedTuple):
    """A table that a node recorded, with its place in the node's files."""

    heading: SnapshotHeading
    incarnation: int
    path: Path
    offset: int
    kept: Floats | None
    """The table itself, if it is small."""

    def arrays(self) -> dict[str, NDArray[Any]]:
        with self.path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(self.offset)
            return decode_arrays(read_record(file, size))

    def table(self) -> Floats:
        """The node's values: shape (pairs,)."""
        return self.arrays()["table"] if self.kept is None else self.kept


@dataclass
class Incarnation:
    """A node's process from one start until it ends or is killed, as its journal describes it."""

    number: int
    """Which of the node's starts this is, from 1."""
    journal: Path
    start: Started
    senders: int
    """How many nodes ever send to this one."""
    swaps: list[Swapped] = field(default_factory=list)
    end: int | None = None
    """The position at which the node finished, if it did."""
    whole: int = 0
    """The journal is known to lack nothing before this round."""

    def heard(self) -> Iterator[tuple[Heard, Floats | None]]:
        """An entry for each round in which the senders heard changed, with their values if recorded."""
        try:
            with self.journal.open("rb") as file:
                for record in islice(read_records(file), 1, None):
                    entry = read_journal_entry(record.meta)
                    if isinstance(entry, Heard):
                        # A change by hand may have added senders since.
                        entry.incarnations.extend([0] * (self.senders - len(entry.incarnations)))
                        yield entry, _values(record)
                    elif isinstance(entry, HeardRounds):
                        yield from _changes(entry, record.body, self.senders)
        except Torn:
            return


def _changes(entry: HeardRounds, body: bytes, senders: int) -> Iterator[tuple[Heard, None]]:
    """Unpack a record that has a bit for each round and sender into the entries that a daemon would write."""
    bits = np.unpackbits(np.frombuffer(body, np.uint8).reshape(entry.rounds, -1), axis=1, count=senders)
    changed = np.flatnonzero((bits[1:] != bits[:-1]).any(axis=1)) + 1
    for index in (0, *changed.tolist()):
        yield Heard(round=entry.round + index, incarnations=bits[index].tolist()), None


def _values(record: Record) -> Floats | None:
    return decode_arrays(record)["heard"] if "arrays" in record.meta else None


class NodeRecords:
    """All that one node's folder holds. Creating this reads each file up to its first damaged record.

    A liar may have written anything, so damage raises nothing, and becomes a sentence in `flaws`.
    """

    def __init__(self, folder: Path, config: NodeConfig, starts: int) -> None:
        """`starts` is how often the controller saw the node start."""
        self.folder = folder
        self.incarnations: dict[int, Incarnation] = {}
        """By number, those whose journal has a start."""
        self.snapshots: list[Snapshot] = []
        """In the order in which they were taken. After a restart, a position may come again."""
        self.flaws: list[str] = []
        self.counters = Counters()
        """The counters of the snapshot that got furthest."""
        journals = numbered(folder, "journal")
        snapshots = numbered(folder, "snapshots")
        self.starts = max([starts, *journals, *snapshots])
        """How often the node started, by the controller's account or by its own files."""
        self._config = config
        self._senders = len(config.senders)
        at_first = (
            len(config.model_copy(update={"rewirings": ()}).senders) if config.rewirings else self._senders
        )
        self._counts_of_senders = range(at_first, self._senders + 1)
        """How many senders the node may have known of when it wrote a record."""

        for read, files in ((self._read_journal, journals), (self._read_snapshots, snapshots)):
            for number, path in files.items():
                try:
                    with path.open("rb") as file:
                        read(number, path, read_records(file))
                except (Damaged, OSError, *_MALFORMED) as error:
                    self._note_damage(number, path, error)
        if last := self.last:
            try:
                self.counters = Counters.from_data(last.heading.tally)
            except _MALFORMED as error:
                self._note_damage(last.incarnation, last.path, error)
        self._note_missing_journals(journals, snapshots)

    @cached_property
    def readings(self) -> dict[int, float | str]:
        """By position, what the node's sensor gave, as far as that reached the run folder."""
        return read_readings(self.folder)

    @cached_property
    def last(self) -> Snapshot | None:
        """The snapshot that got furthest, and the latest among equals."""
        return max(reversed(self.snapshots), key=lambda each: each.heading.position, default=None)

    @property
    def position(self) -> int:
        """How far the snapshots reach."""
        return self.last.heading.position if self.last else 0

    def finished_at(self, end: int) -> bool:
        """Whether the node recorded its final table, and did so at this position."""
        return self.last is not None and self.last.heading.final and self.position == end

    def _read_journal(self, number: int, path: Path, records: Iterator[Record]) -> None:
        first = next(records, None)
        if first is None:
            raise Torn("it is empty")
        start = Started.model_validate(first.meta)
        if (start.run, start.node) != (self._config.params.run, self._config.name):
            raise Damaged("it is from another run, or another node's")
        incarnation = Incarnation(number, path, start, self._senders, whole=start.round)
        self.incarnations[number] = incarnation
        for record in records:
            entry = read_journal_entry(record.meta)
            whole = entry.whole if isinstance(entry, Mark) else entry.round
            incarnation.whole = max(incarnation.whole, whole)
            if isinstance(entry, Swapped):
                incarnation.swaps.append(entry)
            elif isinstance(entry, Finished):
                incarnation.end = entry.end
            elif isinstance(entry, Heard | HeardRounds) and not self._fits_senders(entry, record):
                raise ValueError("an entry does not fit the node's senders")

    def _fits_senders(self, entry: Heard | HeardRounds, record: Record) -> bool:
        if isinstance(entry, HeardRounds):
            return 0 < len(record.body) == entry.rounds * ceil(self._senders / 8)
        values = _values(record)
        return len(entry.incarnations) in self._counts_of_senders and (
            values is None or values.dtype.kind == "f"
        )

    def _read_snapshots(self, number: int, path: Path, records: Iterator[Record]) -> None:
        params = self._config.params
        for record in records:
            heading = SnapshotHeading.model_validate(record.meta)
            table = decode_arrays(record)["table"]
            is_table = len(table) == params.space.pairs and table.dtype.kind == "f"
            if not is_table or heading.position > params.length:
                raise Damaged("a table does not fit this run")
            if heading.suspicion and len(heading.suspicion) not in self._counts_of_senders:
                raise ValueError("the scores do not fit the node's senders")
            if heading.suspicion:
                heading.suspicion.extend([0.0] * (self._senders - len(heading.suspicion)))
            if self.snapshots and self.snapshots[-1].heading.position <= heading.position:
                # Only the counters of the snapshot that got furthest are read, and they are most of its size.
                self.snapshots[-1].heading.tally.clear()
            kept = table if len(table) <= _SMALL_TABLE else None
            self.snapshots.append(Snapshot(heading, number, path, record.offset, kept))

    def _note_damage(self, number: int, path: Path, error: Exception) -> None:
        if shortage(error):
            raise error
        # A killed daemon may leave half a record behind.
        if isinstance(error, Torn) and number < self.starts:
            return
        why = error if isinstance(error, Damaged | OSError) else "a record is not what it should be"
        self.flaws.append(f"{self._shown(path.name)} is damaged: {why}.")

    def _note_missing_journals(self, journals: Collection[int], snapshots: Collection[int]) -> None:
        """`journals` and `snapshots` are the numbers of the starts that left such a file."""
        # A start whose disk was lost may have had no time to hand its journal in.
        after_loss = [number for number, each in self.incarnations.items() if each.start.lost]
        # A journal may be empty only if its start was killed before it did anything.
        active = {*snapshots, *(each.start.parent for each in self.incarnations.values())}
        for number in range(max(after_loss, default=0) + 1, self.starts + 1):
            shown = self._shown(f"journal.{number}")
            if number not in journals:
                self.flaws.append(f"{shown} is missing.")
            elif number in active and number not in self.incarnations and not self.flaws:
                self.flaws.append(f"{shown} is empty.")

    def _shown(self, file: str) -> str:
        return f"nodes/{self.folder.name}/{file}"
