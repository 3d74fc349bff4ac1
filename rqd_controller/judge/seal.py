"""`checksums`, in the format of sha256sum: for the files of a run folder that carry none of their own."""

from hashlib import sha256
from pathlib import Path

FILE = "checksums"
_SEALED = ("experiment.yaml", "plan.json")


def _line(folder: Path, name: str) -> bytes:
    return f"{sha256((folder / name).read_bytes()).hexdigest()}  {name}\n".encode()


def seal(folder: Path) -> None:
    (folder / FILE).write_bytes(b"".join(_line(folder, name) for name in _SEALED))


def broken_seals(folder: Path) -> list[str]:
    """A sentence for each file that is not as the run wrote it."""
    if absent := [name for name in (FILE, *_SEALED) if not (folder / name).is_file()]:
        return [f"{name} is missing." for name in absent]
    sealed = (folder / FILE).read_bytes()
    changed = [name for name in _SEALED if _line(folder, name) not in sealed]
    return [
        f"{name} does not match `{FILE}`: one of them was changed after the run began." for name in changed
    ]
