"""A user's sensor or plant, in a thread of its own so that a slow or stuck one cannot stall the daemon."""

import signal
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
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
        self.thing: Any = None
        made = self.call(lambda: setattr(self, "thing", plugins.make(reference, options, code)))
        try:
            with _interruptible():
                made.result()
        except KeyboardInterrupt:
            self.close()
            raise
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
            if not self._closing.locked():
                try:
                    future.set_result(function())
                except BaseException as error:
                    future.set_exception(error)

    def release(self, complain: Callable[[str], None]) -> None:
        """Close it once the call in hand has returned, and do not wait for that."""

        def check(closed: Future[None]) -> None:
            if error := closed.exception():
                complain(str(error))

        if not self._released:
            self._released = True
            self._closed.add_done_callback(check)
            self.call(self._close_once)

    def close(self) -> None:
        self.release(lambda _: None)
        if wait([self._closed], GRACE).not_done:
            Thread(target=self._close_once, daemon=True).start()
            if wait([self._closed], GRACE).not_done:
                raise self._unclosed("it does not return")
        self._closed.result()

    def _close_once(self) -> None:
        if not self._closing.acquire(blocking=False):
            return
        try:
            getattr(self.thing, "close", lambda: None)()
            self._closed.set_result(None)
        except BaseException as error:
            self._closed.set_exception(self._unclosed(described(error)))

    def _unclosed(self, why: str) -> Failure:
        return Failure(f'"{self._reference}" failed in close(): {why}. Check the hardware.')


@contextmanager
def _interruptible() -> Iterator[None]:
    """The event loop's own handlers cannot act while it is blocked."""
    numbers = [n for n in (signal.SIGTERM, signal.SIGINT) if callable(signal.getsignal(n))]
    before = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
