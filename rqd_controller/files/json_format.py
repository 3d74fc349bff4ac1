"""JSON, with the comments and trailing commas that editors allow."""

import json
import re
from collections.abc import Iterator
from typing import Any

from rqd_controller.files.trees import TOO_DEEP, Malformed, twice
from rqd_node.errors import Key

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
# A string that is never closed is matched too, or each quote in it would start another search.
_SKIPPED = rf'{_STRING}|"[^\n]*'


class _Repeated(Exception):
    pass


def _strict(text: str) -> str:
    """The text without comments and trailing commas, on the same lines."""

    def blank(match: re.Match[str]) -> str:
        return match[1] or "\n" * match[0].count("\n") or " "

    text = re.sub(rf"({_SKIPPED})|//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)|\xa0", blank, text)
    return re.sub(rf"({_SKIPPED})|,(?=\s*[\]}}])", blank, text)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise _Repeated
    return mapping


def parse(text: str) -> Any:
    text = _strict(text)
    try:
        return json.loads(text, object_pairs_hook=_unique) if text.strip() else None
    except _Repeated:
        seen: set[Key] = set()
        for key, line in _places(text):
            if key in seen:
                raise Malformed(twice(key), line) from None
            seen.add(key)
        raise
    except RecursionError:
        raise Malformed(TOO_DEEP) from None
    except ValueError as error:
        raise Malformed(
            f"this is not valid JSON ({getattr(error, 'msg', error)}). "
            "Check the commas and brackets, and put double quotes around keys and text.",
            getattr(error, "lineno", None),
        ) from None


def _places(text: str) -> Iterator[tuple[Key, int]]:
    """Each key and list item, with its line."""
    key: list[str | int] = []
    line, fresh = 1, False
    for match in re.finditer(rf"{_STRING}|[\n\[\]{{}},]|[^\s\[\]{{}},:]+", text):
        token = match[0]
        if token == "\n":
            line += 1
            continue
        if token in "]}":
            key.pop()
        elif fresh:
            key[-1] = key[-1] + 1 if isinstance(key[-1], int) else json.loads(token)
            yield tuple(key), line
        if token in "[{":
            key.append(-1 if token == "[" else "")
        fresh = token in "[{,"


def lines(text: str, key: Key) -> list[int]:
    """The line of each part of `key`, as far as the document has it."""
    return [line for place, line in _places(_strict(text)) if place == key[: len(place)]]
