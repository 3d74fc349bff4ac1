"""What a node knows between two blocks, and so what its checkpoint holds. Format version 1."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any

from numpy.typing import NDArray
from pydantic import ValidationError

from rqd_node.errors import Damaged
from rqd_node.model import Model
from rqd_node.protocol.messages import Count
from rqd_node.protocol.records import decode_arrays, encode_arrays, read_records
from rqd_node.protocol.tally import Tally


class Progress(Model):
    incarnation: Count = 0
    """The start of the node that got this far."""
    blocks: Count = 0
    position: Count = 0
    round: Count = 0
    turns: Count = 0
    """How many of its planned turns it has taken."""
    attack: dict[str, Any] | None = None
    finished: bool = False


@dataclass(frozen=True)
class Memory:
    progress: Progress = field(default_factory=Progress)
    tally: Tally = field(default_factory=Tally)
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """`table` and `visits`, and the running `means` of the costs with their `counts`."""

    def encode(self) -> bytes:
        meta = {"progress": self.progress.model_dump(), "tally": self.tally.as_data()}
        return encode_arrays(meta, self.arrays)


def decode_memory(data: bytes, pairs: int) -> Memory:
    """Read a checkpoint file of a world with this many pairs."""
    records = list(read_records(BytesIO(data)))
    try:
        (record,) = records
        arrays = decode_arrays(record)
        memory = Memory(Progress(**record.meta["progress"]), Tally.from_data(record.meta["tally"]), arrays)
        needed = [arrays[name] for name in ("table", "visits", "means", "counts")]
    except (ValidationError, KeyError, TypeError, ValueError, OverflowError):
        raise Damaged("it is not a node's checkpoint") from None
    kinds, sizes = "".join(array.dtype.kind for array in needed), list(map(len, needed))
    if kinds != "fifi" or sizes not in ([pairs] * 4, [pairs, pairs, 0, 0]):
        raise Damaged("its tables do not fit this world")
    return memory


@dataclass(frozen=True)
class Past:
    """What a node finds when it starts."""

    memory: Memory = field(default_factory=Memory)
    incarnations: int = 0
    """How often it has started before."""
    fired: frozenset[int] = frozenset()
    """The scripted process faults that it has suffered."""
    readings: Mapping[int, float | str] = field(default_factory=dict)
