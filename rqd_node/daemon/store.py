"""A daemon's state folder. Format version 1.

identity.json                 whose state this is
checkpoint, checkpoint.old    the last two checkpoints
amendments.json               what `rqd apply` has changed for a node
faults                        the scripted process faults that have been carried out
journal.N, snapshots.N, readings.N, log.N    what its N-th start recorded; only ever appended to
"""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from rqd_node.config import NodeConfig
from rqd_node.errors import Damaged, Failure, InputError
from rqd_node.limits import CHUNK_BYTES
from rqd_node.protocol.amendments import Amendment, StoredAmendments
from rqd_node.protocol.checkpoint import NodeCheckpoint, RecoveredState, decode_checkpoint
from rqd_node.protocol.entries import Reading
from rqd_node.protocol.records import MAGIC, encode_arrays, encode_record, read_records
from rqd_node.protocol.work import Append

NUMBERED = re.compile(r"(journal|snapshots|readings|log)\.([1-9][0-9]{0,4})")
CHECKPOINTS = ("checkpoint", "checkpoint.old")
AMENDMENTS = "amendments.json"
Saved = TypeVar("Saved")


class Store:
    """Writes a daemon's files, so that a crash at any moment leaves a state from which it can go on.

    Records are only appended, and a reader ignores a torn last one. All other files are replaced whole. An
    error of the disk is raised as a Failure.
    """

    def __init__(self, folder: Path, durable: bool) -> None:
        """Only a `durable` store waits for the disk. Others outlive a killed process, but not a power cut."""
        self.folder = folder
        self._durable = durable
        self._open: dict[str, int] = {}
        """The descriptor of each file that has been appended to."""
        self._has_new_names = True
        """Whether a file may have been created since the folder was last synced."""

    def claim(self, identity: Mapping[str, Any]) -> None:
        """Refuse a folder that holds another daemon's state, or another run's."""
        try:
            found = json.loads((self.folder / "identity.json").read_bytes())
        except (FileNotFoundError, ValueError):
            self.replace("identity.json", json.dumps({"version": 1, **identity}).encode())
            return
        if not isinstance(found, dict):
            raise InputError(
                f"{self.folder} holds another program's files. Name another folder with --state."
            )
        if found.get("version") != 1:
            raise InputError(f"{self.folder} was written by a later release. Upgrade rqd.")
        if any(found.get(key) != identity.get(key) for key in ("run", "node")):
            whose = "another run" if found.get("run") != identity["run"] else "another daemon"
            raise InputError(f"{self.folder} holds the state of {whose}. Move it away, or use --state.")

    @contextmanager
    def _writing(self, name: str) -> Iterator[Path]:
        try:
            yield self.folder / name
        except OSError as error:
            raise Failure(
                f"cannot write {self.folder / name} ({error.strerror}). The last checkpoint is whole: "
                "make room or fix the disk, and start the daemon again."
            ) from None

    def append(self, name: str, data: bytes, opening: bytes = MAGIC) -> None:
        """Add to a file, which starts with `opening` if it is new."""
        with self._writing(name) as path:
            if name not in self._open:
                self._open[name] = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
                if not os.fstat(self._open[name]).st_size:
                    data = opening + data
                    self._has_new_names = True
            while data:
                written = os.write(self._open[name], data)
                data = data[written:]

    def sync(self) -> None:
        """Wait until all that was appended is on the disk, if the store is durable."""
        if not self._durable:
            return
        for name, descriptor in self._open.items():
            with self._writing(name):
                os.fsync(descriptor)
        if self._has_new_names:
            self._sync_folder()

    def _sync_folder(self) -> None:
        """A new or renamed file outlives a power failure only once its folder is on the disk too."""
        if not self._durable:
            return
        for folder in (self.folder, self.folder.parent):
            # Some file systems cannot sync a folder.
            with suppress(OSError), ExitStack() as stack:
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                os.fsync(descriptor)
        self._has_new_names = False

    def replace(self, name: str, data: bytes, keep_as: str | None = None) -> None:
        """Write a whole file, or leave the old one. With `keep_as`, the old one stays under that name."""
        with self._writing(name) as path:
            draft = path.with_name(f"{name}.new")
            try:
                with draft.open("wb") as file:
                    file.write(data)
                    file.flush()
                    if self._durable:
                        os.fsync(file.fileno())
            except OSError:
                draft.unlink(missing_ok=True)
                raise
            if keep_as is not None:
                with suppress(FileNotFoundError):
                    path.replace(self.folder / keep_as)
            draft.replace(path)
            self._sync_folder()

    def checkpoint(self, record: bytes) -> None:
        # A checkpoint must not vouch for rounds whose journal could still be lost.
        self.sync()
        self.replace(CHECKPOINTS[0], MAGIC + record, CHECKPOINTS[1])

    def load_checkpoint(self, decode: Callable[[bytes], Saved], warn: Callable[[str], None]) -> Saved | None:
        """The newest checkpoint that `decode` accepts, or None if there is none."""
        for name in CHECKPOINTS:
            try:
                return decode((self.folder / name).read_bytes())
            except FileNotFoundError:
                continue
            except (Damaged, OSError) as error:
                warn(f"{self.folder / name} is damaged ({error}), so what came before it is used")
        return None

    def fired(self) -> frozenset[int]:
        """The indices of the kills and pauses that have been carried out, which must not happen again."""
        try:
            return frozenset(int(word) for word in (self.folder / "faults").read_bytes().split())
        except FileNotFoundError:
            return frozenset()
        except ValueError:
            raise Damaged(
                f"{self.folder / 'faults'} is damaged. Delete it, and the scripted faults happen again."
            ) from None

    def note_fired(self, index: int) -> None:
        self.replace("faults", " ".join(map(str, sorted({*self.fired(), index}))).encode())

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])


def numbered(folder: Path, kind: str) -> dict[int, Path]:
    """The files of one kind, by incarnation, in order."""
    found = ((NUMBERED.fullmatch(path.name), path) for path in folder.glob(f"{kind}.*"))
    return dict(sorted((int(match[2]), path) for match, path in found if match))


def read_chunk(path: Path, offset: int) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        file.seek(offset)
        return file.read(CHUNK_BYTES)
    return b""


def recover(store: Store, config: NodeConfig, warn: Callable[[str], None]) -> RecoveredState:
    """What a node's earlier incarnations have left in its state folder."""
    checkpoint = store.load_checkpoint(lambda data: decode_checkpoint(data, config.params.space.pairs), warn)
    if checkpoint is None:
        checkpoint = NodeCheckpoint()
    return RecoveredState(
        checkpoint=checkpoint,
        incarnations=max([checkpoint.progress.incarnation, *numbered(store.folder, "journal")]),
        amendments=_read_amendments(store.folder / AMENDMENTS, warn),
        fired=store.fired(),
        readings=read_readings(store.folder, since=checkpoint.progress.position),
    )


def _read_amendments(path: Path, warn: Callable[[str], None]) -> tuple[Amendment, ...]:
    try:
        return StoredAmendments.model_validate_json(path.read_bytes()).amendments
    except FileNotFoundError:
        return ()
    except ValueError:
        warn(f"{path} is damaged, so the controller is asked for all changes of the network again")
        return ()


def read_readings(folder: Path, since: int = 0) -> dict[int, float | str]:
    """A sensor's recorded readings by position, from `since` on, as far as the files are whole."""
    readings = {}
    for path in numbered(folder, "readings").values():
        with suppress(Damaged, ValueError), path.open("rb") as file:
            for record in read_records(file):
                entry = Reading.model_validate(record.meta)
                if entry.position >= since:
                    readings[entry.position] = entry.reading
    return readings


def encode_append(item: Append) -> bytes:
    meta = item.entry.model_dump(by_alias=True, exclude_unset=True)
    return encode_record(meta) if item.arrays is None else encode_arrays(meta, item.arrays)


def uploadable(folder: Path, config: NodeConfig) -> dict[str, int]:
    """The files that may leave the node, with their sizes."""
    return {
        entry.name: entry.stat().st_size
        for entry in os.scandir(folder)
        if (match := NUMBERED.fullmatch(entry.name)) and (match[1] != "readings" or config.share_readings)
    }
