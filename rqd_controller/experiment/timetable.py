"""How long a run is, how it is cut into blocks, and how long its daemons wait."""

from rqd_controller import limits
from rqd_controller.experiment.faults import Kill, Pause
from rqd_controller.experiment.schema import Experiment, Record
from rqd_controller.experiment.values import seconds
from rqd_controller.worlds.model import World
from rqd_node.brief import Waiting
from rqd_node.errors import InputError

# A longer block gives a walk wider rounds, but they stop widening near this length.
WALK_BLOCK = 2**15
SWEEP_BLOCK_STEPS, SWEEP_BLOCK = 2**16, 100
BLOCK_ENTRIES = 2**20
"""The most that a node holds for one block: its steps for sweeps, and steps × actions for a walk."""
PACED_BLOCK_SECONDS = 0.1
SNAPSHOT_BYTES = 16 * 2**20
"""What the default number of snapshots may take for one node."""


def pace_of(experiment: Experiment) -> float:
    return max(experiment.world.pace or 0.0, experiment.timing.pace)


def length_of(experiment: Experiment, world: World) -> int:
    sampling, pace = experiment.sampling, pace_of(experiment)
    if experiment.world.plant and sampling.walkers > 1:
        raise InputError("a plant is one piece of hardware. Remove this key.", ("sampling", "walkers"))
    if sampling.sweeps is not None:
        if world.dynamics is None:
            raise InputError(
                "sweeps need a table of the world's transitions, and it has none. Use `walk: 100000`.",
                ("sampling", "sweeps"),
            )
        return sampling.sweeps
    if not isinstance(sampling.walk, str):
        return sampling.walk or 0
    if not pace:
        raise InputError("a time needs a pace. Set `timing.pace`, or count the steps.", ("sampling", "walk"))
    if not 1 <= (steps := round(seconds(sampling.walk) / pace)) <= limits.STEPS:
        raise InputError(
            f"at this pace that is {steps:,} steps. Allow from 1 to {limits.STEPS:,}.", ("sampling", "walk")
        )
    return int(steps)


def block_of(experiment: Experiment, world: World, length: int, has_sensor: bool) -> int:
    sampling, pace = experiment.sampling, pace_of(experiment)
    if experiment.world.plant or has_sensor:
        return 1
    if sampling.sweeps:
        usual, most = min(SWEEP_BLOCK_STEPS // world.cost.size, SWEEP_BLOCK), BLOCK_ENTRIES // world.cost.size
    else:
        usual, most = max(WALK_BLOCK, 16 * sampling.walkers), BLOCK_ENTRIES // len(world.actions)
    if pace:
        usual = min(usual, int(PACED_BLOCK_SECONDS / pace))
    return max(1, min(sampling.block or usual, most, length))


def snapshots_of(experiment: Experiment, world: World, length: int) -> int:
    wanted = experiment.record.snapshots
    if wanted == Record().snapshots:
        wanted = min(wanted, max(2, SNAPSHOT_BYTES // world.cost.nbytes))
    return min(wanted, length)


def waiting_of(experiment: Experiment, nodes: int, deployed: bool, timing_attacked: bool) -> Waiting:
    timing = experiment.timing
    absences = [f.restart_after or 0.0 for f in experiment.faults if isinstance(f, Kill)]
    absences += [f.resume_after for f in experiment.faults if isinstance(f, Pause)]
    # Boards boot at their own pace, and their flash wears out.
    start, checkpoint = (300.0, 30.0) if deployed else (60.0 + nodes, 1.0)
    return Waiting(
        mode=timing.mode or ("wary" if deployed or timing_attacked else "patient"),
        deadline=timing.deadline,
        start=start if timing.start is None else timing.start,
        # A node that the script holds up shortly before the end is still meant to finish.
        finish=timing.finish + sum(absences),
        checkpoint=checkpoint if timing.checkpoint is None else timing.checkpoint,
        pace=pace_of(experiment),
    )
