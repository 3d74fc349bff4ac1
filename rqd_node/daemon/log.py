"""A daemon's log: one line per event on standard error, as text or JSON."""

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime


class Log:
    def __init__(self, form: str) -> None:
        self._json = form == "json"
        self.name = "rqd"
        self.copy: Callable[[bytes], None] | None = None
        """Also gets every line."""

    def __call__(self, message: str, level: str = "info") -> None:
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        if self._json:
            line = json.dumps({"time": time, "level": level, "daemon": self.name, "message": message})
        else:
            text = f"{time} {self.name}: {'' if level == 'info' else f'{level}: '}{message}"
            line = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
        # A log that cannot be written must not take the daemon with it.
        with suppress(OSError):
            print(line, file=sys.stderr, flush=True)
        if self.copy is not None and level != "error":
            self.copy(f"{line}\n".encode("utf-8", "replace"))
