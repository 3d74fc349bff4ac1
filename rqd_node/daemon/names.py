"""Looking a host's name up, in such a way that a mute name server delays nothing else."""

import asyncio
import socket
from concurrent.futures import Future
from contextlib import suppress
from threading import Thread
from typing import Any


async def look_up(host: str, port: int) -> list[Any]:
    """As `getaddrinfo`. The loop's own serves two names at a time, and an exit waits for all of them."""
    with suppress(socket.gaierror):
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    found: Future[list[Any]] = Future()
    found.set_running_or_notify_cancel()

    def ask() -> None:
        try:
            found.set_result(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        except Exception as error:
            found.set_exception(error)

    Thread(target=ask, daemon=True).start()
    return await asyncio.wrap_future(found)
