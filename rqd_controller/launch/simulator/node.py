"""The simulator's shell around a node."""

from typing import TYPE_CHECKING

from rqd_controller.experiment.plan import Plan
from rqd_controller.folder import RunFolder
from rqd_controller.launch.simulator.clock import Clock, SimulatedDaemon
from rqd_node.daemon.records import encode_append
from rqd_node.learning.block import Block
from rqd_node.protocol.memory import Memory, Past, decode_memory
from rqd_node.protocol.messages import Notice
from rqd_node.protocol.node import Node
from rqd_node.protocol.records import MAGIC
from rqd_node.protocol.work import Append, Checkpoint, Halt, Say, Send, SendInDisguise, Tell, Work

if TYPE_CHECKING:
    from rqd_controller.launch.simulator.controller import SimulatedController


class SimulatedNode(SimulatedDaemon):
    def __init__(
        self,
        clock: Clock,
        plan: Plan,
        name: str,
        folder: RunFolder,
        nodes: dict[str, "SimulatedNode"],
        controller: "SimulatedController",
    ) -> None:
        super().__init__(clock, folder.node(name))
        self._plan, self._name, self._nodes, self._controller = plan, name, nodes, controller
        self._brief = plan.briefs[name]
        self._places = {source: place for place, source in enumerate(self._brief.sources)}
        self._checkpoint: bytes | None = None
        self._starts = 0
        self._latest: dict[str, bytes] = {}

    def start(self) -> None:
        brief, plan, saved = self._brief, self._plan, self._checkpoint
        memory = Memory() if saved is None else decode_memory(MAGIC + saved, brief.terms.space.pairs)
        past = Past(memory, self._starts, frozenset(self.fired))
        self._node = Node(brief, plan.costs[self._name], plan.initial[self._name], past)
        self.awake, self._latest = True, {}
        # As a link does when it comes up again.
        for source in map(self._nodes.__getitem__, self._places):
            if (frame := source._latest.get(self._name)) is not None:
                self.clock.send(source._arrive, (self._name,), frame)
        self._node.linked(self.clock.now)
        self.connected()

    def connected(self) -> None:
        if not self.awake:
            return self.miss(self.connected)
        self._node.connected(self.clock.now)
        return self._settle()

    def take(self, message: Notice | Block) -> None:
        if not self.awake:
            return self.miss(self.take, message)
        if isinstance(message, Notice):
            self._node.take_notice(message, self.clock.now)
        else:
            self._node.take_block(message, self.clock.now)
        return self._settle()

    def _arrive(self, sinks: tuple[str, ...], frame: bytes) -> None:
        nodes, name, now = self._nodes, self._name, self.clock.now
        for sink in sinks:
            hearer = nodes[sink]
            if not hearer.awake:
                hearer.miss(self._arrive, (sink,), frame)
                continue
            node = hearer._node
            node.hear(hearer._places[name], frame, now)
            # In `wary` mode, each frame can bring the end of the wait closer.
            if node.work or node.exchange.wait.patience.wary or not node.exchange.wait.lacking:
                hearer._settle()

    def tick(self) -> None:
        self._node.tick(self.clock.now)
        self._settle()

    def resumed(self) -> None:
        self._node.resumed(self.clock.now)
        self._settle()

    def _settle(self) -> None:
        work = self._node.work
        for item in work:
            if type(item) is not Send:
                self._do(item)
                continue
            self.clock.send(self._arrive, item.sinks, item.frame)
            if not item.extra:
                self._latest.update(dict.fromkeys(item.sinks, item.frame))
        work.clear()
        self.wake_at(self._node.due)

    def _do(self, item: Work) -> None:
        if isinstance(item, Tell):
            self.clock.send(self._controller.hear, self._name, item.report)
        elif isinstance(item, Append):
            self._starts = self._node.incarnation
            self.write(f"{item.file}.{self._starts}", encode_append(item))
        elif isinstance(item, Checkpoint):
            self._checkpoint = item.record if self._brief.process_faults else None
        elif isinstance(item, SendInDisguise):
            self.clock.send(self._arrive, (item.sink,), item.frame)
        elif isinstance(item, Say):
            self.log(item.text)
        elif isinstance(item, Halt):
            self.halt(item)
            if item.fault.kind == "kill":
                self._latest = {}

    def stop(self) -> None:
        if self.awake:
            self._node.stop(self.clock.now)
            self._settle()
        self.flush()
