"""Reads a user's sensor for each fresh step, and answers in time whatever the sensor does."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from math import inf
from pathlib import Path
from time import monotonic

from rqd_node.brief import Brief
from rqd_node.daemon.device import Device, described
from rqd_node.daemon.log import Log
from rqd_node.protocol.readings import QUIET
from rqd_node.protocol.work import Measure

_LARGEST = 1e100


class Meter:
    def __init__(
        self, brief: Brief, code: Path, log: Log, answer: Callable[[int, float | str], None]
    ) -> None:
        assert brief.sensor is not None
        self._device = Device(brief.sensor, brief.sensor_options, code, needs=("read",))
        self._log, self._answer, self._loop = log, answer, asyncio.get_running_loop()
        self._open: set[int] = set()
        self._calls: list[Future[None]] = []
        self._said_at = {"failed": -inf, "stale": -inf}

    def measure(self, request: Measure) -> None:
        self._open.add(request.position)
        # Behind a stuck reading, requests would pile up, and all be stale by their turn.
        self._calls = [call for call in self._calls if not call.done()]
        if len(self._calls) < 3:
            self._calls.append(self._device.call(lambda: self._read(request)))
        late = max(0, request.before - monotonic()) + 0.002
        self._loop.call_later(late, self._settle, request, "stale", "it was not done before the next step")

    def _read(self, request: Measure) -> None:
        """In the device's thread."""
        if monotonic() >= request.before:
            return
        reading: float | str
        try:
            reading, problem = float(self._device.thing.read(*request.step)), ""
            if not abs(reading) <= _LARGEST:
                raise ValueError("it is not a finite number")
        except BaseException as error:
            reading, problem = "failed", described(error)
        if monotonic() < request.before:
            # The loop may have closed meanwhile.
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._settle, request, reading, problem)

    def _settle(self, request: Measure, reading: float | str, problem: str) -> None:
        if request.position not in self._open:
            return
        self._open.remove(request.position)
        if isinstance(reading, str) and monotonic() >= self._said_at[reading] + QUIET:
            self._said_at[reading] = monotonic()
            self._log(f"the sensor gave no reading for step {request.position}: {problem}", "warning")
        self._answer(request.position, reading)

    def close(self) -> None:
        self._device.close()
