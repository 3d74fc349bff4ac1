"""Where the controller's blocks come from. A block never changes, whenever it is asked for again."""

from typing import Any, Protocol

from rqd_controller.broadcast.course import Course
from rqd_controller.broadcast.sampling import Cursor, Sampler
from rqd_controller.worlds.model import Dynamics
from rqd_node.limits import WINDOW
from rqd_node.protocol.blocks import encode_block

_MARKS = 128


class Source(Protocol):
    head: Cursor
    """Where the next new block starts."""

    def prepare(self, now: float) -> float | None:
        """When work on the next block began, or None until it is ready and the source wakes the shell."""
        ...

    def make(self) -> bytes:
        """The next new block."""
        ...

    def get(self, number: int) -> bytes: ...

    def saved(self) -> Any:
        """What a checkpoint must hold."""
        ...

    def close(self) -> None: ...


class TableSource:
    """Old blocks are drawn again, from the nearest of a bounded number of marks."""

    def __init__(self, course: Course, dynamics: Dynamics, saved: Any = None) -> None:
        self._terms, self._sampler = course.terms, Sampler(course, dynamics)
        self._marks = [Cursor(**mark) for mark in saved["marks"]] if saved else [self._sampler.first()]
        self._stride: int = saved["stride"] if saved else 1
        self.head = Cursor(**saved["head"]) if saved else self._marks[0]
        self._recent: dict[int, bytes] = {}
        self._resume: dict[int, Cursor] = {}
        """Where nodes that are catching up will ask next."""

    def prepare(self, now: float) -> float | None:
        return now

    def make(self) -> bytes:
        block, self.head = self._sampler.block(self.head)
        self._recent[block.number] = data = encode_block(block, self._terms)
        self._recent.pop(block.number - WINDOW - 1, None)
        if self.head.number % self._stride == 0:
            self._marks.append(self.head)
        if len(self._marks) > _MARKS:
            self._marks, self._stride = self._marks[::2], 2 * self._stride
        return data

    def get(self, number: int) -> bytes:
        if number in self._recent:
            return self._recent[number]
        cursor = self._resume.pop(number, None) or self._marks[number // self._stride]
        while cursor.number <= number:
            block, cursor = self._sampler.block(cursor)
        self._resume[cursor.number] = cursor
        if len(self._resume) > _MARKS:
            del self._resume[next(iter(self._resume))]
        return encode_block(block, self._terms)

    def saved(self) -> Any:
        return {"head": vars(self.head), "marks": list(map(vars, self._marks)), "stride": self._stride}

    def close(self) -> None:
        pass
