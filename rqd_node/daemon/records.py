"""A node's records in its state folder: what it wrote before, and what it writes now."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from rqd_node.brief import Brief
from rqd_node.daemon.store import NUMBERED, Store, numbered
from rqd_node.errors import Damaged
from rqd_node.protocol.memory import Memory, Past, decode_memory
from rqd_node.protocol.records import encode_arrays, encode_record, read_records
from rqd_node.protocol.work import Append


def find_past(store: Store, brief: Brief, warn: Callable[[str], None]) -> Past:
    memory = store.recall(lambda data: decode_memory(data, brief.terms.space.pairs), warn) or Memory()
    starts = max([memory.progress.incarnation, *numbered(store.folder, "journal")])
    return Past(memory, starts, store.fired(), read_readings(store.folder, memory.progress.position))


def read_readings(folder: Path, since: int = 0) -> dict[int, float | str]:
    """By position, as far as the files are whole."""
    readings = {}
    for path in numbered(folder, "readings").values():
        with suppress(Damaged), path.open("rb") as file:
            for record in read_records(file):
                if record.meta["position"] >= since:
                    readings[record.meta["position"]] = record.meta["reading"]
    return readings


def encode_append(item: Append) -> bytes:
    return encode_record(item.meta) if item.arrays is None else encode_arrays(item.meta, item.arrays)


def on_offer(folder: Path, brief: Brief) -> dict[str, int]:
    """The files that may leave the node, with their sizes."""
    return {
        entry.name: entry.stat().st_size
        for entry in os.scandir(folder)
        if (match := NUMBERED.fullmatch(entry.name)) and (match[1] != "readings" or brief.share_readings)
    }
