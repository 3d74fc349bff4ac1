"""A node's mean costs, from a file."""

from pathlib import Path

import numpy as np

from rqd_controller import limits
from rqd_controller.files.archives import read_arrays
from rqd_controller.files.numbers import parse_number
from rqd_controller.files.tables import Row, Sheet, Table, find_table, read_sheet, read_table
from rqd_controller.worlds.columns import Names, cost_column
from rqd_controller.worlds.model import World
from rqd_node.arrays import Floats
from rqd_node.errors import InputError

_COLUMNS = {"node": ("agent",), "state": (), "action": (), "cost": ("costs",), "reward": ("rewards",)}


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
    is_listed = len(table.columns.keys() - {"node"}) > 1 and _action_order(table.header, world) is None
    if not is_listed:
        return _grid(read_sheet(path), world)
    return _listed(read_table(path, _COLUMNS, ("state", "action")), world, node)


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


def _action_order(row: Row, world: World) -> list[int] | None:
    """Which action each of the row's last cells names, if they name them all."""
    width = len(world.actions)
    found = list(map(Names(world.actions, "action").get, row.cells[-width:]))
    order = [action for action in found if action is not None]
    return order if len(set(order)) == width and len(row.cells) <= width + 1 else None


def _grid(sheet: Sheet, world: World) -> Floats:
    """A row for each state and a column for each action, with or without their names."""
    states, width = world.cost.shape
    rows = [row for row in sheet.rows() if not _is_comment(row, width)]
    above, body = rows[:-states], rows[-states:]
    if len(body) < states:
        raise InputError(f"{sheet.path} has {len(body):,} rows. {_shape(world)}")
    order = _action_order(above[-1], world) if above else None
    for row in above[: -1 if order else None]:
        _check_title(sheet, row, world, may_be_header=order is None and row is above[-1])
    # Without a header, a first column of numbers may as well be one column too many.
    named = len(body[0].cells) > width and (order is not None or not _is_number(body[0].cells[0]))
    names, costs, seen = Names(world.states, "state"), np.zeros((states, width)), dict[int, int]()
    for state, (line, cells) in enumerate(body):
        if len(cells) != width + named:
            raise sheet.error(line, f"the row's costs number {len(cells) - named}. {_shape(world)}")
        state = names.find(cells[0], sheet, line) if named else state
        if seen.setdefault(state, line) != line:
            raise sheet.error(line, f"line {seen[state]} gives this state too. Keep one.")
        costs[state, order or slice(None)] = [sheet.number(cell, line) for cell in cells[named:]]
    return costs


def _check_title(sheet: Sheet, row: Row, world: World, may_be_header: bool) -> None:
    """Refuse a row above the table that cannot be passed over."""
    width = len(world.actions)
    if "reward" in " ".join(row.cells).casefold():
        raise sheet.error(
            row.line, "this layout is for costs. Give rewards in the columns state, action, reward."
        )
    if all(map(_is_number, row.cells[-width:])) or (may_be_header and len(row.cells) >= width > 1):
        raise sheet.error(
            row.line,
            f"this row is not a title, nor a header that names the actions, and {len(world.states):,} more "
            f"follow. {_shape(world)}",
        )


def _is_comment(row: Row, width: int) -> bool:
    return row.cells[0].partition(" ")[0] == "#" and not all(map(_is_number, row.cells[-width:]))


def _is_number(cell: str) -> bool:
    try:
        parse_number(cell)
    except ValueError:
        return False
    return True
