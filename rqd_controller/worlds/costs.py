"""A node's mean costs, from a file."""

from pathlib import Path

import numpy as np

from rqd_controller import limits
from rqd_controller.files.archives import read_arrays
from rqd_controller.files.tables import Sheet, Table, find_table, read_sheet
from rqd_controller.worlds.columns import COLUMNS, Names, cost_column
from rqd_controller.worlds.model import World
from rqd_node.arrays import Floats
from rqd_node.errors import InputError

_COLUMNS = {name: COLUMNS[name] for name in ("state", "action", "cost", "reward")} | {"node": ("agent",)}


def read_costs(path: Path, world: World, node: str) -> Floats:
    """The table, states by actions, that the file gives to `node`."""
    costs = _array(path, world) if path.suffix.lower() in (".npy", ".npz") else _csv(path, world, node)
    if not (np.abs(costs) <= limits.COST).all():
        raise InputError(f"{path} has a cost that is not a number within ±{limits.COST:g}. Correct it.")
    return costs


def _array(path: Path, world: World) -> Floats:
    arrays = {name.lower(): array for name, array in read_arrays(path).items()}
    names = [name for name in arrays if name.removesuffix("s") in ("cost", "reward", "r")] or list(arrays)
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} arrays that may be the costs. Keep one, named `cost`.")
    array = arrays[names[0]]
    if array.dtype.kind not in "iuf" or array.shape != world.cost.shape:
        raise InputError(f"{path} holds {array.dtype} in the shape {array.shape}. {_shape(world)}")
    costs = array.astype(np.float64)
    return 0.0 - costs if names[0].removesuffix("s") in ("reward", "r") else costs


def _shape(world: World) -> str:
    return f"Give numbers in {len(world.states):,} rows (states) by {len(world.actions):,} columns (actions)."


def _csv(path: Path, world: World, node: str) -> Floats:
    table = find_table(path, _COLUMNS, ("state", "action"))
    if {"state", "action"} <= table.columns.keys():
        return _listed(table, world, node)
    sheet = read_sheet(path) if len(world.actions) > 1 or "state" in table.columns else _narrow(path, world)
    return _grid(sheet, world)


def _narrow(path: Path, world: World) -> Sheet:
    return read_sheet(path)


def _listed(table: Table, world: World, node: str) -> Floats:
    """A row for each pair, and with a column `node`, for each node."""
    sheet, at = table.sheet, table.columns
    column, sign = cost_column(table)
    states, actions = Names(world.states, "state"), Names(world.actions, "action")
    costs, lines = np.zeros(world.cost.shape), np.zeros(world.cost.shape, np.intp)
    for line, cells in table.rows():
        if "node" in at and cells[at["node"]] != node:
            continue
        pair = states.find(cells[at["state"]], sheet, line), actions.find(cells[at["action"]], sheet, line)
        if lines[pair]:
            raise sheet.error(line, f"line {lines[pair]} gives this state and action too. Keep one.")
        costs[pair], lines[pair] = sign * sheet.number(cells[at[column]], line, column) + 0.0, line
    if "node" in at and not lines.any():
        raise InputError(f'{sheet.path} has no row for the node "{node}". Add its rows.')
    if not lines.all():
        state, action = np.argwhere(lines == 0)[0]
        whose = f' of the node "{node}"' if "node" in at else ""
        raise InputError(
            f'{sheet.path} has no row for state "{world.states[state]}" with action '
            f'"{world.actions[action]}"{whose}. Give every pair a cost.'
        )
    return costs


def _grid(sheet: Sheet, world: World) -> Floats:
    rows = list(sheet.rows())
    if len(rows) != len(world.states) or any(len(row.cells) != len(world.actions) for row in rows):
        raise InputError(f"{sheet.path}: {_shape(world)}")
    return np.array([[sheet.number(cell, line) for cell in cells] for line, cells in rows])
