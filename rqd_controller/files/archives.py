"""NumPy's .npz and .npy files. Nothing in them is unpickled, or unpacked beyond the limit."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from rqd_controller import limits
from rqd_controller.files.text import read_bytes
from rqd_node.errors import InputError


def read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """The file's arrays by name. That of a .npy file has the empty name."""
    content = read_bytes(path)
    try:
        if content.startswith(npy.MAGIC_PREFIX):
            return {"": _read(io.BytesIO(content), len(content), path)}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if _is_array(member.filename)]
            if sum(member.file_size for member in members) > limits.ARRAY_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {limits.ARRAY_BYTES >> 20:,} MB. "
                    "Give a large world as CSV, or as sparse matrices from a `python` factory."
                )
            arrays = {
                Path(member.filename).stem: _read(archive.open(member), member.file_size, path)
                for member in members
            }
    except InputError:
        raise
    # zipfile, zlib and numpy's header parser have a dozen ways to say that a file is damaged.
    except Exception as error:
        raise InputError(f"{path} is not a whole NumPy file ({error}). Write it with numpy.savez.") from None
    if len(arrays) < len(members):
        raise InputError(f"{path} holds two arrays of one name. Write it anew with numpy.savez.")
    return arrays


def _is_array(name: str) -> bool:
    # macOS adds a hidden twin of each file that it zips.
    return name.endswith(".npy") and not Path(name).name.startswith("._")


def _read(stream: IO[bytes], size: int, path: Path) -> NDArray[Any]:
    with stream:
        header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
        if dtype.hasobject:
            raise InputError(
                f"{path} holds Python objects, which are not safe to load. Save arrays of numbers, "
                "and names as numpy.array(names, dtype=str)."
            )
        # numpy would set aside what the header claims before it read anything.
        if math.prod(shape) * max(dtype.itemsize, 1) > size:
            raise ValueError("an array is cut short")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
