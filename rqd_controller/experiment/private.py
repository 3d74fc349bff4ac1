"""Each node's private tables: its mean costs, and where it starts."""

from pathlib import Path

import numpy as np

from rqd_controller.experiment.schema import Experiment, UniformTable
from rqd_controller.experiment.script import under
from rqd_controller.worlds.model import World
from rqd_node.arrays import Floats
from rqd_node.errors import InputError, Key
from rqd_node.learning import draws


def node_seed(experiment: Experiment, name: str) -> int:
    return draws.derive(experiment.seed, "node", name)


def costs_key(experiment: Experiment, name: str) -> Key:
    """Where the experiment says what this node's costs come from."""
    own = experiment.nodes[name].costs if name in experiment.nodes else None
    return (
        *(("nodes", name) if own and own.kind else ()),
        "costs",
        experiment.costs_of(name).kind or "spread",
    )


def mean_costs(experiment: Experiment, world: World, name: str) -> Floats:
    spec, costs = experiment.costs_of(name), world.cost
    with under(*costs_key(experiment, name)):
        if spec.table is not None:
            costs = _table(spec.table, world)
        elif spec.file is not None:
            from rqd_controller.worlds.costs import read_costs

            costs = read_costs(experiment.folder / Path(spec.file).expanduser(), world, name)
    if not spec.spread:
        return costs
    return costs + spec.spread * (2 * _drawn(experiment, world, name, "spread") - 1)


def initial_table(experiment: Experiment, world: World, name: str) -> Floats:
    own = experiment.nodes[name].initial if name in experiment.nodes else None
    spec = experiment.initial if own is None else own
    if isinstance(spec, UniformTable):
        low, high = spec.uniform
        return low + (high - low) * _drawn(experiment, world, name, "initial")
    if not isinstance(spec, list):
        return np.broadcast_to(float(spec), world.cost.shape)
    with under(*(() if own is None else ("nodes", name)), "initial"):
        return _table(spec, world)


def _drawn(experiment: Experiment, world: World, name: str, purpose: str) -> Floats:
    seed = draws.derive(node_seed(experiment, name), purpose)
    return draws.uniform(seed, 0, world.cost.size).reshape(world.cost.shape)


def _table(rows: list[list[float]], world: World) -> Floats:
    states, actions = world.cost.shape
    remedy = (
        f"Give a row for each of the {states:,} states, with a number for each of the {actions:,} actions."
    )
    if len(rows) != states:
        raise InputError(f"the table has {len(rows):,} rows. {remedy}")
    for index, row in enumerate(rows):
        if len(row) != actions:
            raise InputError(f"this row has {len(row):,} numbers. {remedy}", (index,))
    return np.array(rows, np.float64)
