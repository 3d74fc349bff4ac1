"""The operator's line to a deployment's controller."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

from rqd_controller.controller.config import OperatorBundle
from rqd_controller.controller.orders import Answer, Order
from rqd_controller.controller.status import Status
from rqd_controller.runners.progress import Progress, say
from rqd_node.addresses import split_address
from rqd_node.bundle import Peer, read_bundle, read_secret
from rqd_node.daemon.command import Logger
from rqd_node.daemon.sockets import Dialler, Transport
from rqd_node.errors import Failure, InputError
from rqd_node.protocol.messages import CHUNK_TAG, Chunk, decode_message

TIMEOUT = 10.0
"""The seconds for which an order is repeated before the controller counts as out of reach."""
_REPEAT = 2.0
"""The seconds after which an unanswered order is sent again."""
_POLL = 0.2
_LARGEST_ANSWER = 64 * 2**20


def operator_bundle(folder: Path) -> Path:
    """The operator's bundle, given it, the deployment that holds it, or the folder of a running `rqd run`."""
    if (folder / "plan.json").exists():
        if not (folder / "bundles" / "operator" / "secret.key").exists():
            raise InputError(f"the run in {folder} is not running. `rqd judge` shows how it ended.")
        return folder / "bundles" / "operator"
    if (folder / "operator").is_dir() and not (folder / "bundle.json").exists():
        return folder / "operator"
    if not (folder / "bundle.json").exists():
        raise InputError(f"{folder} is not a deployment. Name the folder that `rqd deploy` wrote.")
    return folder


class _Voice(Logger):
    """Says what the connection would log, as the command's own messages."""

    def __call__(self, message: str, level: str = "info") -> None:
        say(f"rqd: {message}")


class Operator:
    """Sends one order at a time, and repeats it until it is answered or `TIMEOUT` has passed."""

    def __init__(self, transport: Transport, controller: Peer, patient: bool) -> None:
        """A `patient` operator waits for as long as it takes the controller to come up, or back."""
        self._patient = patient
        self._address = controller.address
        self._ids = count()
        self._replies: asyncio.Queue[bytes | None] = asyncio.Queue()
        """None says that the link has come up."""
        hear = self._replies.put_nowait
        self._link = Dialler(
            transport, controller, "the controller", 8, lambda: hear(None), hear, _LARGEST_ANSWER
        )
        self._link.quiet = not patient
        self._asking = asyncio.Lock()

    async def ask(self, command: str, **details: Any) -> Any:
        """The answer's body, or a chunk's bytes."""
        order = Order.model_validate({"id": next(self._ids), "command": command, **details})
        async with self._asking:
            return await self._ask(order)

    async def _ask(self, order: Order) -> Any:
        limit = monotonic() + TIMEOUT
        while self._patient or monotonic() < limit:
            self._link.send(order.encode())
            with suppress(TimeoutError):
                while data := await asyncio.wait_for(self._replies.get(), _REPEAT):
                    if (reply := _reply_to(order, data)) is not None:
                        return reply
        why = self._link.trouble or "it does not answer."
        raise Failure(f"cannot reach the controller at {self._address}: {why}")

    async def status(self) -> Status:
        return Status.model_validate(await self.ask("status"))

    async def stop(self) -> Status:
        return Status.model_validate(await self.ask("stop"))

    async def await_end(self, even_if_running: bool) -> Status:
        """The status, once the controller has all the results that it will get.

        Without `even_if_running`, a run that still makes blocks is not waited for.
        """
        status = await self.status()
        if even_if_running and not status.is_over:
            say("Waiting for the run to end. Ctrl-C stops the wait, and not the run.")
        progress = Progress(status.length, status.unit)
        while not status.is_over and (even_if_running or status.ending):
            progress.show(status.position)
            await asyncio.sleep(_POLL)
            status = await self.status()
        progress.close()
        return status

    async def dismiss(self) -> None:
        """The controller may be gone before its answer is out."""
        self._patient, self._link.quiet = False, True
        with suppress(Failure):
            await self.ask("dismiss")


def _reply_to(order: Order, data: bytes) -> Any:
    """What `data` says in answer to the order, or None if it answers an earlier one."""
    if data[0] == CHUNK_TAG:
        chunk = decode_message(data)
        if isinstance(chunk, Chunk) and (chunk.name, chunk.offset) == (order.name, order.offset):
            return chunk.data
        return None
    answer = Answer.model_validate_json(data)
    if answer.id != order.id:
        return None
    if answer.error:
        raise InputError(answer.error)
    return answer.body


@asynccontextmanager
async def operating(folder: Path, address: str | None, patient: bool = False) -> AsyncIterator[Operator]:
    home = operator_bundle(folder)
    bundle = read_bundle(home, OperatorBundle)
    address = address or bundle.controller.address or ""
    # This refuses an address that is not HOST:PORT.
    split_address(address)
    transport = Transport(bundle.public_key, read_secret(home), _Voice("text"))
    try:
        yield Operator(transport, Peer(key=bundle.controller.key, address=address), patient)
    finally:
        transport.close()
