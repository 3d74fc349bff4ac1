"""Which plans can be stepped in one array, and running such a batch into run folders."""

from collections import defaultdict
from collections.abc import Generator, Hashable, Iterator, Sequence
from contextlib import ExitStack, closing
from time import perf_counter

from rqd_controller.controller.live import LiveSource
from rqd_controller.controller.samplers import Sampler
from rqd_controller.controller.state import RUN_STATE, NodeStatus, RunState
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.runners.arrays.defenders import usual_width
from rqd_controller.runners.arrays.engine import Engine
from rqd_controller.runners.progress import Interruption, Progress
from rqd_controller.runners.simulator import HOP
from rqd_node.daemon.store import Store
from rqd_node.learning.block import Block
from rqd_node.protocol.blocks import decode_block

BATCH_VALUES = 3 * 2**16
"""About the most values that cross a batch's links in one round. More would not fit the processor's cache."""
BATCH_ENTRIES = 2**19
"""The most entries of a batch's tables. With the above, this bounds the memory."""


def batch_key(plan: Plan) -> Hashable:
    """Plans with equal keys take the same steps in the same blocks, with the same step sizes."""
    dynamics = plan.dynamics
    if dynamics is None or plan.params.continues:
        return plan.params.run
    controller = plan.controller
    return (
        plan.params.model_dump_json(exclude={"run"}),
        plan.rule.model_dump_json(exclude={"defence"}),
        controller.model_dump_json(exclude={"params", "nodes", "finishers", "quota", "cuts"}),
        tuple(cut for cut in controller.cuts if cut < plan.params.length),
        tuple(each.tobytes() if hasattr(each, "tobytes") else each for each in vars(dynamics).values()),
    )


def batches(plans: Sequence[Plan]) -> Iterator[list[int]]:
    """The indices of the plans, in batches for the engine."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, plan in enumerate(plans):
        alike[batch_key(plan)].append(index)
    for indices in alike.values():
        indices.sort(key=lambda index: plans[index].rule.defence.model_dump_json())
        size = min(batch_size(plans[index]) for index in indices)
        count = -(-len(indices) // size)
        for number in range(count):
            yield indices[len(indices) * number // count : len(indices) * (number + 1) // count]


def batch_size(plan: Plan) -> int:
    """How many plans of this size one batch may hold."""
    params = plan.params
    links = sum(len(config.senders) for config in plan.nodes.values())
    width = usual_width(params)
    held = len(plan.nodes) * (params.space.pairs + params.block)
    return max(1, min(BATCH_VALUES // max(links * width, 1), BATCH_ENTRIES // held))


def run_arrays(
    plans: Sequence[Plan], folders: Sequence[RunFolder], interruption: Interruption, progress: Progress
) -> None:
    """Run one batch, and write into each plan's folder what the daemons would have written."""
    began = perf_counter()
    with ExitStack() as stack:
        stores = [stack.enter_context(closing(Store(each.controller, durable=False))) for each in folders]
        engine = Engine(plans, folders)
        try:
            with closing(_blocks(plans[0], folders[0], stores[0])) as blocks:
                for block in blocks:
                    if not engine.go_through(block, interruption):
                        break
                    progress.show(block.end)
        finally:
            complete = engine.stop()
            for plan, store in zip(plans, stores, strict=True):
                _write_controller_state(plan, store, engine, complete, perf_counter() - began)


def _blocks(plan: Plan, folder: RunFolder, store: Store) -> Generator[Block, None, None]:
    if plan.dynamics is not None:
        yield from Sampler(plan.controller, plan.dynamics).blocks()
        return
    with closing(LiveSource(plan.controller, folder.path, store)) as source:
        source.open()
        while source.head.position < plan.params.length:
            yield decode_block(source.make(), plan.params, len(plan.nodes))


def _write_controller_state(plan: Plan, store: Store, engine: Engine, complete: bool, seconds: float) -> None:
    nodes = {}
    for name, config in plan.nodes.items():
        nodes[name] = NodeStatus(starts=1, complete=complete)
        for turn in config.attacks[:1]:
            if turn.attack and turn.at < engine.position:
                nodes[name] = NodeStatus(
                    starts=1, complete=complete, attack=turn.attack["kind"], attack_at=turn.at
                )
    state = RunState(
        run=plan.params.run,
        incarnation=1,
        started=True,
        ending="complete" if complete else None,
        over=complete,
        position=engine.position,
        elapsed=engine.round * HOP,
        nodes=nodes,
        simulation_seconds=seconds,
        engine="arrays",
    )
    store.replace(RUN_STATE, state.model_dump_json(indent=1).encode())
    log = "0.000 starting\n"
    if complete:
        log += f"{state.elapsed:.3f} the run is over\n"
    store.append("log", log.encode(), b"")
