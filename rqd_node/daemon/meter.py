"""A user's sensor, read in a thread of its own so that a slow or stuck one cannot stall the node."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from time import monotonic

from rqd_node import plugins
from rqd_node.brief import Brief
from rqd_node.daemon.log import Log
from rqd_node.errors import InputError
from rqd_node.protocol.work import Measure


class Meter:
    def __init__(
        self, brief: Brief, code: Path, log: Log, answer: Callable[[int, float | str], None]
    ) -> None:
        assert brief.sensor is not None
        self._sensor = plugins.make(brief.sensor, brief.sensor_options, code)
        if not callable(getattr(self._sensor, "read", None)):
            raise InputError(f'what "{brief.sensor}" returns has no read(state, action, next_state). Add it.')
        self._log, self._answer, self._loop = log, answer, asyncio.get_running_loop()
        self._requests: SimpleQueue[Measure] = SimpleQueue()
        self._open: set[int] = set()
        self._said: str | None = None
        Thread(target=self._work, daemon=True).start()

    def measure(self, request: Measure) -> None:
        self._open.add(request.position)
        # Queued behind a stuck reading, requests would pile up, and all be stale by their turn.
        if self._requests.qsize() < 2:
            self._requests.put(request)
        self._loop.call_later(max(0, request.before - monotonic()) + 0.002, self._settle, request, "stale")

    def _work(self) -> None:
        while True:
            request = self._requests.get()
            if monotonic() >= request.before:
                continue
            reading: float | str
            try:
                reading, problem = float(self._sensor.read(*request.step)), None
            except Exception as error:
                reading, problem = "failed", f"{type(error).__name__}: {error}"
            if monotonic() >= request.before:
                reading, problem = "stale", "it took longer than the pace allows"
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._settle, request, reading, problem)

    def _settle(self, request: Measure, reading: float | str, problem: str | None = None) -> None:
        if problem is not None and problem != self._said:
            self._said = problem
            self._log(f"the sensor's reading of step {request.position} failed: {problem}", "warning")
        if request.position in self._open:
            self._open.remove(request.position)
            self._answer(request.position, reading)

    def close(self) -> None:
        if callable(close := getattr(self._sensor, "close", None)):
            close()
