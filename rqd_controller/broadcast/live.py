"""Blocks from a world that must be stepped for real. Each is on disk before it is sent."""

import os
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from rqd_controller.broadcast.course import Course
from rqd_controller.broadcast.plant import CheckedPlant
from rqd_controller.broadcast.sampling import Cursor, walk_block
from rqd_node.brief import Terms
from rqd_node.daemon.store import Store
from rqd_node.errors import Damaged, Refusal
from rqd_node.learning import draws
from rqd_node.learning.block import Block
from rqd_node.protocol.blocks import decode_block, encode_block
from rqd_node.protocol.records import MAGIC, Torn, encode_record, read_record, read_records

LOG = "blocks"


class Stepped(Protocol):
    def reset(self) -> int: ...

    def step(self, action: int) -> tuple[int, float, bool, bool]: ...

    def close(self) -> None: ...


def _logged(path: Path, terms: Terms) -> Iterator[tuple[Block, int]]:
    """Each block, with the offset at which its record ends. One that is torn was never sent."""
    try:
        with suppress(FileNotFoundError, Torn), path.open("rb") as file:
            for record in read_records(file):
                yield decode_block(record.body, terms), file.tell()
    except (Damaged, Refusal) as error:
        raise Damaged(f"{path} is damaged: {error}.") from None


def logged_blocks(folder: Path, terms: Terms) -> Iterator[Block]:
    return (block for block, _ in _logged(folder / LOG, terms))


class LiveSource:
    def __init__(self, course: Course, code: Path, store: Store) -> None:
        self._course, self._code, self._store, self._path = course, code, store, store.folder / LOG
        self.head, self._offsets = Cursor(), array("Q", [len(MAGIC)])
        for block, end in _logged(self._path, course.terms):
            self._passed(block, end)
        if self._path.exists():
            os.truncate(self._path, self._offsets[-1] if self.head.number else 0)
        self._worlds: list[Stepped] = []
        self._states: list[int | None] = [None] * course.walkers

    def open(self) -> None:
        """Episodes start afresh with each start of the controller. The steps go on being numbered."""
        course, spec = self._course, self._course.live or {}
        if spec.get("plant"):
            self._worlds.append(CheckedPlant(spec["plant"], spec["options"], self._code, course.terms.space))
            return
        from rqd_controller.experiment.schema import WorldSpec
        from rqd_controller.worlds.live import open_environment

        for walker in range(course.walkers):
            seed = draws.derive(course.seed, "episodes", walker, self.head.position)
            self._worlds.append(open_environment(WorldSpec.model_validate(spec), self._code, seed))

    def _passed(self, block: Block, end: int) -> None:
        self.head = Cursor(block.number + 1, block.end, block.first_round + block.rounds)
        self._offsets.append(end)

    def make(self) -> bytes:
        start, (end, _) = self.head.position, self._course.block_end(self.head.position)
        luck = draws.uniform(draws.derive(self._course.seed, "action"), start, end - start).tolist()
        steps = [
            self._step(position % len(self._worlds), luck[position - start]) for position in range(start, end)
        ]
        pairs, outcomes, costs = map(list, zip(*steps, strict=True))
        block = walk_block(self._course, self.head, pairs, outcomes, np.array(costs))
        data = encode_block(block, self._course.terms)
        self._store.append(LOG, record := encode_record({}, data))
        self._store.sync()
        self._passed(block, self._offsets[-1] + len(record))
        return data

    def _step(self, walker: int, luck: float) -> tuple[Any, Any, Any]:
        world, (states, actions) = self._worlds[walker], self._course.terms.space.shape
        if (state := self._states[walker]) is None:
            state = world.reset()
        action = world.act(state, luck) if isinstance(world, CheckedPlant) else int(luck * actions)
        reached, cost, terminated, truncated = world.step(action)
        self._states[walker] = None if terminated or truncated else reached
        return state * actions + action, reached + states * terminated, cost

    def get(self, number: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(self._offsets[number])
            return read_record(file, self._offsets[-1]).body

    def saved(self) -> Any:
        return None

    def close(self) -> None:
        while self._worlds:
            self._worlds.pop().close()
