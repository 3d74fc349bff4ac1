"""The plan in a run folder: plan.json and plan.npz, format version 1."""

import json
import zipfile
import zlib
from dataclasses import asdict
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from rqd_controller.broadcast.course import Course
from rqd_controller.experiment.plan import Event, Plan
from rqd_controller.worlds.model import Dynamics, Map, World
from rqd_node.arrays import Floats
from rqd_node.brief import Brief, Rule
from rqd_node.errors import Damaged, InputError

VERSION = 1


def write_plan(plan: Plan, folder: Path) -> None:
    world, tables = plan.world, _Tables()
    nodes = [
        {
            "brief": brief.model_dump(mode="json", exclude={"terms", "rule"}),
            "costs": tables.add(plan.costs[name]),
            "initial": tables.add(plan.initial[name]),
        }
        for name, brief in plan.briefs.items()
    ]
    document = {
        "version": VERSION,
        "course": plan.course.model_dump(mode="json"),
        "rule": plan.rule.model_dump(mode="json"),
        "world": {"cost": tables.add(world.cost), "map": world.map and asdict(world.map)},
        "nodes": nodes,
        "foreign": plan.foreign,
        "events": [event.model_dump() for event in plan.events],
        "expect": plan.expect,
        "notes": plan.notes,
    }
    arrays: dict[str, Any] = {"run": plan.terms.run, **(vars(world.dynamics) if world.dynamics else {})}
    np.savez(folder / "plan.npz", **arrays, **tables.arrays)
    (folder / "plan.json").write_text(json.dumps(document), "utf-8")


class _Tables:
    """Equal tables are stored once, and a constant one as its value."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self._names: dict[bytes, str] = {}

    def add(self, table: Floats) -> str | float:
        if not any(table.strides):
            return float(table[0, 0])
        digest = blake2b(np.ascontiguousarray(table).data).digest()
        self.arrays[self._names.setdefault(digest, f"table{len(self._names)}")] = table
        return self._names[digest]


def read_plan(folder: Path) -> Plan:
    name = "plan.json"
    try:
        document = json.loads((folder / name).read_bytes())
        if document["version"] > VERSION:
            raise InputError(f"{folder} was written by a later release. Upgrade rqd.")
        name = "plan.npz"
        with (folder / name).open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
        name = "plan.json or plan.npz"
        return _plan(document, arrays)
    except InputError:
        raise
    except FileNotFoundError:
        raise Damaged(f"{name} is missing.") from None
    except (ValueError, KeyError, TypeError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise Damaged(f"{name} is damaged.") from None


def _plan(document: dict[str, Any], arrays: dict[str, Any]) -> Plan:
    course, rule = Course.model_validate(document["course"]), Rule.model_validate(document["rule"])
    space, drawn = course.terms.space, document["world"]["map"]
    if arrays["run"] != course.terms.run:
        raise Damaged("plan.npz is from another run than plan.json.")

    def table(stored: str | float) -> Floats:
        return np.broadcast_to(arrays[stored] if isinstance(stored, str) else float(stored), space.shape)

    dynamics = None
    if course.live is None:
        columns = (arrays[key] for key in ("offsets", "next_state", "probability", "terminated", "start"))
        dynamics = Dynamics(*columns, horizon=int(arrays["horizon"]))  # type: ignore[misc]
    grid = drawn and Map(tuple(drawn["rows"]), tuple(map(tuple, drawn["moves"])))
    nodes = {node["brief"]["name"]: node for node in document["nodes"]}
    if tuple(nodes) != course.nodes:
        raise ValueError
    return Plan(
        world=World(space.state_names, space.action_names, table(document["world"]["cost"]), dynamics, grid),
        course=course,
        briefs={name: Brief(**node["brief"], terms=course.terms, rule=rule) for name, node in nodes.items()},
        costs={name: table(node["costs"]) for name, node in nodes.items()},
        initial={name: table(node["initial"]) for name, node in nodes.items()},
        foreign=tuple(document["foreign"]),
        events=tuple(map(Event.model_validate, document["events"])),
        expect={key: float(limit) for key, limit in dict(document["expect"]).items()},
        notes=tuple(document["notes"]),
    )
