"""Files for people to take away: written whole or not at all, and safe to open in a spreadsheet."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from secrets import token_hex
from tempfile import TemporaryFile

import numpy as np

from rqd_node.errors import InputError

# Leading apostrophes are included, so that taking the first one off always gives the text back.
FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-=+@＝＋－＠])")
SIGNED_NUMBER = re.compile(r"[-+][0-9]+(?:\.[0-9]+)?")
# The csv module would leave semicolons, tabs and spaces unquoted, where some spreadsheets also split.
PLAIN = re.compile(r"[\w.-]+")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once all went well."""
    draft = path.with_name(f".{token_hex(4)}{path.suffix}")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}). Free some space, or choose another folder."
        ) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Numbers keep every digit, None and NaN are left empty, and all else is text.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    with (
        replacing(path) as draft,
        TemporaryFile("w+", encoding="utf-8", errors="replace", newline="", dir=path.parent) as body,
    ):
        body.writelines(",".join(map(_cell, row)) + "\n" for row in chain([header], rows))
        body.seek(0)
        # Excel needs a byte order mark to read UTF-8, but scripts trip on one, so ASCII goes without.
        encoding = "ascii" if all(line.isascii() for line in body) else "utf-8-sig"
        body.seek(0)
        with draft.open("w", encoding=encoding, newline="") as file:
            shutil.copyfileobj(body, file)


def _cell(value: object) -> str:
    if value is None or value != value:
        return ""
    text = str(value)
    if isinstance(value, int | float | np.number):
        return text
    if FORMULA.match(text) and not SIGNED_NUMBER.fullmatch(text):
        text = f"'{text}"
    return text if PLAIN.fullmatch(text) else '"{}"'.format(text.replace('"', '""'))
