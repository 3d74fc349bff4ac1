"""The simulator's shell around the controller."""

from functools import lru_cache, partial
from typing import TYPE_CHECKING

from rqd_controller.broadcast import account
from rqd_controller.broadcast.account import Account, Saved
from rqd_controller.broadcast.controller import Controller, Deliver, Save
from rqd_controller.broadcast.live import LiveSource
from rqd_controller.broadcast.sources import Source, TableSource
from rqd_controller.experiment.plan import Plan
from rqd_controller.folder import RunFolder
from rqd_controller.launch.simulator.clock import Clock, SimulatedDaemon
from rqd_node.protocol.blocks import decode_block
from rqd_node.protocol.messages import Report
from rqd_node.protocol.work import Say

if TYPE_CHECKING:
    from rqd_controller.launch.simulator.node import SimulatedNode


class SimulatedController(SimulatedDaemon):
    def __init__(
        self, clock: Clock, plan: Plan, folder: RunFolder, nodes: dict[str, "SimulatedNode"]
    ) -> None:
        super().__init__(clock, folder.controller)
        self._plan, self._code, self._nodes = plan, folder.path, nodes
        self._saved = Saved(account=Account(run=plan.terms.run))
        self._source: Source | None = None
        # Nodes share a block, and with it the work of laying out its rounds.
        self._decode = lru_cache(2)(partial(decode_block, terms=plan.terms))

    def start(self) -> None:
        course, dynamics, past, now = (
            self._plan.course,
            self._plan.world.dynamics,
            self._saved.account,
            self.clock.now,
        )
        if self._source is not None:
            self._source.close()
            past = past.model_copy(update={"elapsed": past.elapsed + now - self._saved.written_at})
            for node in self._nodes.values():
                self.clock.send(node.connected)
        if dynamics is None:
            self._source = LiveSource(course, self._code, self._store)
            self._source.open()
        else:
            self._source = TableSource(course, dynamics, self._saved.source)
        self.machine = Controller(course, self._source, past, frozenset(self.fired), False, now)
        self.awake = True
        self.tick()

    def hear(self, name: str, report: Report) -> None:
        if not self.awake:
            self.miss(self.hear, name, report)
        elif self.machine.hear(name, report, self.clock.now):
            self.machine.received(name)
            self.wake_at(self.clock.now)

    def resumed(self) -> None:
        self.machine.resumed(self.clock.now)
        self.wake_at(self.clock.now)

    def tick(self) -> None:
        self.machine.tick(self.clock.now)
        for item in self.machine.work:
            if isinstance(item, Deliver):
                message = self._decode(item.message) if isinstance(item.message, bytes) else item.message
                self.clock.send(self._nodes[item.node].take, message)
            elif isinstance(item, Save):
                self._saved = item.saved.model_copy(update={"written_at": self.clock.now})
            elif isinstance(item, Say):
                self.log(item.text)
            else:
                self.halt(item, revive=True)
        self.machine.work.clear()
        self.wake_at(self.machine.due)

    def stop(self, seconds: float) -> None:
        if self._source is not None:
            self._source.close()
        if hasattr(self, "machine"):
            written = self.machine.account(self.clock.now).model_copy(update={"simulation_seconds": seconds})
            self._store.replace(account.FILE, written.model_dump_json(indent=1).encode())
        self.flush()
