"""TOML."""

import re
import tomllib
from bisect import bisect_left
from typing import Any

from rqd_controller import limits
from rqd_controller.files.trees import TOO_DEEP, Malformed
from rqd_node.errors import Key

# Finding a line means parsing the text many times, so in a longer file an error names only its key.
_LOCATED_LINES = 500


def parse(text: str) -> Any:
    # The parser's memory grows with the square of the parts of a dotted key.
    part = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
    if re.search(rf"(?m)(?:^|[\[{{,])(?:{part}\.){{{limits.NESTING}}}", text):
        raise Malformed(TOO_DEEP)
    try:
        return tomllib.loads(_plain_spaces(text) if "\xa0" in text else text)
    except RecursionError:
        raise Malformed(TOO_DEEP) from None
    except ValueError as error:
        problem, _, place = str(error).partition(" (at ")
        line = int(match[1]) if (match := re.match(r"line (\d+)", place)) else text.rstrip().count("\n") + 1
        if re.search("overwrite|twice|Duplicate", problem):
            raise Malformed(f"this key is given twice ({problem}). Keep one.", line) from None
        remedy = "Check the brackets, and put quotes around text."
        raise Malformed(f"this is not valid TOML ({problem}). {remedy}", line) from None


def _plain_spaces(text: str) -> str:
    """Text pasted from a web page has no-break spaces before its keys and values."""
    lead = r"(?m)^[ \t\xa0]*+(?:[\w.-]++[ \t\xa0]*+=[ \t\xa0]*+)?"
    return re.sub(lead, lambda match: match[0].replace("\xa0", " "), text)


def _depth(data: Any, key: Key) -> int:
    for depth, part in enumerate(key):
        try:
            data = data[part]
        except (LookupError, TypeError):
            return depth
    return len(key)


def lines(text: str, key: Key) -> list[int]:
    """The line of the statement that gives the most of `key`.

    The parser keeps no positions. But that statement is the first with which a start of the text has the key.
    """
    rows = text.split("\n")
    if len(rows) > _LOCATED_LINES or not (wanted := _depth(parse(text), key)):
        return []

    def depth_from(row: int) -> int:
        try:
            return _depth(parse("\n".join(rows[: row + 1])), key)
        except Malformed:
            return -1

    def has_key(row: int) -> bool:
        return next(depth for depth in map(depth_from, range(row, len(rows))) if depth >= 0) == wanted

    return [bisect_left(range(len(rows)), True, key=has_key) + 1]
