"""From a plan to one bundle per daemon, with fresh keys."""

import os
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rqd_controller.broadcast.bundle import ControllerBundle, OperatorBundle
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.saving import modules_of
from rqd_controller.experiment.schema import Experiment
from rqd_controller.folder import RunFolder, slugs
from rqd_node.brief import Brief
from rqd_node.bundle import Bundle, NodeBundle, Peer
from rqd_node.daemon.sockets import new_keys


@dataclass(frozen=True)
class Place:
    address: str
    """What peers dial."""
    bind: str
    metrics: str | None = None


@dataclass(frozen=True)
class Layout:
    controller: Place
    nodes: Mapping[str, Place]
    operator_dials: str | None = None
    """The controller's address as the operator sees it, if that differs."""
    upload: bool = True
    stay: Literal["nobody", "controller", "everyone"] = "controller"
    """Who keeps running after the run, until `rqd collect --dismiss`."""


@dataclass(frozen=True)
class Bundles:
    controller: Path
    nodes: dict[str, Path]
    operator: Path


def write_bundles(experiment: Experiment, plan: Plan, layout: Layout, out: Path) -> Bundles:
    """Write out/controller, out/nodes/SLUG and out/operator. Keys and tables are the owner's alone."""
    folders = {name: out / "nodes" / slug for name, slug in slugs(plan.briefs).items()}
    bundles = Bundles(out / "controller", folders, out / "operator")
    keys = {name: new_keys() for name in plan.briefs}
    controller_key, controller_secret = new_keys()
    operator_key, operator_secret = new_keys()

    for name, brief in plan.briefs.items():
        sinks = set(brief.sinks)
        node = NodeBundle(
            public_key=keys[name][0],
            bind=layout.nodes[name].bind,
            metrics=layout.nodes[name].metrics,
            upload=layout.upload,
            stay=layout.stay == "everyone",
            brief=brief,
            controller=Peer(key=controller_key, address=layout.controller.address),
            peers={
                peer: Peer(key=keys[peer][0], address=layout.nodes[peer].address if peer in sinks else None)
                for peer in (*brief.sources, *brief.sinks)
            },
        )
        _write(folders[name], node, keys[name][1], {"costs": plan.costs[name], "initial": plan.initial[name]})
        _copy_code(_references(brief), experiment.folder, folders[name])

    controller = ControllerBundle(
        public_key=controller_key,
        bind=layout.controller.bind,
        metrics=layout.controller.metrics,
        upload=layout.upload,
        stay=layout.stay != "nobody",
        course=plan.course,
        nodes={name: Peer(key=public) for name, (public, _) in keys.items()},
        operator=Peer(key=operator_key),
    )
    dynamics = plan.world.dynamics
    _write(bundles.controller, controller, controller_secret, vars(dynamics) if dynamics else {})
    if dynamics is None:
        _copy_code([experiment.world.plant, experiment.world.python], experiment.folder, bundles.controller)

    dialled = Peer(key=controller_key, address=layout.operator_dials or layout.controller.address)
    operator = OperatorBundle(public_key=operator_key, run=plan.terms.run, controller=dialled)
    _write(bundles.operator, operator, operator_secret, {})
    if layout.upload:
        RunFolder.create(bundles.operator / "run", experiment, plan)
    return bundles


def _write(folder: Path, bundle: Bundle, secret: str, tables: Mapping[str, Any]) -> None:
    folder.mkdir(parents=True)
    (folder / "bundle.json").write_text(bundle.model_dump_json(indent=1), "utf-8")
    with open(folder / "secret.key", "x", opener=_private) as file:
        file.write(secret + "\n")
    if tables:
        with open(folder / "tables.npz", "xb", opener=_private) as binary:
            np.savez(binary, **tables)


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _references(brief: Brief) -> list[str | None]:
    attacks = [turn.attack.get("python") for turn in brief.turns]
    return [brief.sensor, getattr(brief.rule.defence, "python", None), *attacks]


def _copy_code(references: Iterable[str | None], source: Path, bundle: Path) -> None:
    for path in {path for reference in references if reference for path in modules_of(reference, source)}:
        (bundle / "code").mkdir(exist_ok=True)
        if path.is_dir():
            shutil.copytree(path, bundle / "code" / path.name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copyfile(path, bundle / "code" / path.name)
