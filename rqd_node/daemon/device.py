"""A user's sensor or plant, in a thread of its own so that a slow or stuck one cannot stall the daemon."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, TypeVar

from rqd_node import plugins
from rqd_node.errors import Failure, InputError

GRACE = 3.0
"""The seconds that an exit waits for a call to return, before it closes the device all the same."""
Result = TypeVar("Result")


class Device:
    """It is made, used and closed in one thread, because many drivers belong to the one that opened them."""

    def __init__(
        self, reference: str, options: Mapping[str, Any], code: Path, needs: tuple[str, ...]
    ) -> None:
        self._reference = reference
        self._calls: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._closing, self._closed = Lock(), Future[None]()
        self._released = False
        # Importing here lets a module install signal handlers, which only the main thread may.
        plugins.find(reference, code)
        Thread(target=self._work, daemon=True).start()
        self.thing: Any = self.call(lambda: plugins.make(reference, options, code)).result()
        if lacking := [name for name in needs if not callable(getattr(self.thing, name, None))]:
            self.close()
            raise InputError(f'what "{reference}" returns has no {lacking[0]}(). Add it.')

    def call(self, function: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._calls.put((future, function))
        return future

    def _work(self) -> None:
        while True:
            future, function = self._calls.get()
            # A call that was queued behind a stuck one must not touch the closed device.
            if not self._closing.locked() and future.set_running_or_notify_cancel():
                _settle(future, function)

    def release(self) -> None:
        """Close it once the call in hand has returned, and do not wait for that."""
        if not self._released:
            self._released = True
            self.call(self._close_once)

    def close(self) -> None:
        self.release()
        try:
            error = self._closed.exception(GRACE)
        except TimeoutError:
            Thread(target=self._close_once, daemon=True).start()
            try:
                error = self._closed.exception(GRACE)
            except TimeoutError:
                error = TimeoutError("it does not return")
        if error is not None:
            raise Failure(f'"{self._reference}" failed in close(): {described(error)}. Check the hardware.')

    def _close_once(self) -> None:
        if self._closing.acquire(blocking=False):
            _settle(self._closed, getattr(self.thing, "close", lambda: None))


def _settle(future: Future[Result], function: Callable[[], Result]) -> None:
    try:
        future.set_result(function())
    except BaseException as error:
        future.set_exception(error)


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
