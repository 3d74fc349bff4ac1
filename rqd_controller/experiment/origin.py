"""Where an experiment came from, so that a mistake found later can still be given its place."""

from dataclasses import dataclass, field
from pathlib import Path

from rqd_controller.files.documents import Document
from rqd_controller.files.trees import dotted
from rqd_node.errors import InputError, Key


@dataclass(frozen=True)
class Origin:
    """No part of it is compared: an experiment is the same wherever it was written."""

    folder: Path = field(default_factory=Path.cwd, compare=False)
    document: Document | None = field(default=None, compare=False)
    overridden: tuple[Key, ...] = field(default=(), compare=False)
    """The keys whose values come from settings, and not from the document."""

    def error(self, key: Key, message: str) -> InputError:
        """An error that reads "file:line: key: message"."""
        parts = tuple(map(str, key))
        if key and any(parts[: len(given)] == given[: len(parts)] for given in self.overridden):
            place = f"{self.document.path} with --set" if self.document else "settings"
        else:
            place = self.document.place(key) if self.document else ""
        return InputError(": ".join(filter(None, (place, dotted(key), message))))
