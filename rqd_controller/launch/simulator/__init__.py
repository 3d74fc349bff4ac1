"""The daemons' state machines in one process, over in-memory links and on a virtual clock."""

from time import perf_counter

from rqd_controller.experiment.plan import Plan
from rqd_controller.folder import RunFolder
from rqd_controller.launch.interruption import Interruption
from rqd_controller.launch.progress import Progress
from rqd_controller.launch.simulator.clock import Clock
from rqd_controller.launch.simulator.controller import SimulatedController
from rqd_controller.launch.simulator.node import SimulatedNode

HOP = 0.001
"""The virtual seconds that any message takes, unless the deadline is under twenty times that."""


def run_simulation(plan: Plan, folder: RunFolder, interruption: Interruption, progress: Progress) -> None:
    clock, began = Clock(min(HOP, plan.terms.waiting.deadline / 20)), perf_counter()
    nodes: dict[str, SimulatedNode] = {}
    controller = SimulatedController(clock, plan, folder, nodes)
    try:
        nodes |= {name: SimulatedNode(clock, plan, name, folder, nodes, controller) for name in plan.briefs}
        for daemon in (controller, *nodes.values()):
            daemon.start()
        began = perf_counter()
        while not (controller.machine.over or interruption.signal):
            clock.run(256, lambda: controller.machine.over)
            progress.show(controller.machine.source.head.position)
    finally:
        seconds = perf_counter() - began
        for node in nodes.values():
            node.stop()
        controller.stop(seconds)
