"""From a plan to one bundle per daemon, with fresh keys."""

import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from rqd_controller.controller.changes import Place
from rqd_controller.controller.config import ControllerBundle, OperatorBundle
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.roster import ROSTER, Roster
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.experiment.writer import as_data, references
from rqd_controller.files.output import slugs
from rqd_controller.schema.experiment import Experiment, Host
from rqd_node import installed
from rqd_node.attacks import parse_attack
from rqd_node.attacks.values import Aimed
from rqd_node.bundle import Bundle, NodeBundle, Peer
from rqd_node.config import NodeConfig
from rqd_node.daemon.sockets import new_keys
from rqd_node.errors import InputError, Key
from rqd_node.model import needs_version_2
from rqd_node.npz import write_npz
from rqd_node.plugins import modules_of

ModuleCopier = Callable[[Iterable[str | None], Path], None]
"""Copies the modules that these references need into a bundle."""


@dataclass(frozen=True)
class Endpoint:
    """One daemon's addresses."""

    address: str
    """What peers dial."""
    bind: str
    metrics: str | None = None


@dataclass(frozen=True)
class Endpoints:
    """Where a run's daemons are, and how they hand in their records."""

    controller: Endpoint
    nodes: Mapping[str, Endpoint]
    operator_dials: str | None = None
    """The controller's address as the operator sees it, if that differs."""
    upload: bool = True
    """Whether nodes send their records to the controller, because they share no folder with it."""
    stay: Literal["nobody", "controller", "everyone"] = "controller"
    """Who keeps running after the run, until `rqd collect --dismiss`."""


@dataclass(frozen=True)
class Bundles:
    """The folders that `write_bundles` wrote."""

    controller: Path
    nodes: dict[str, Path]
    operator: Path


class _KeyPair(NamedTuple):
    public: str
    secret: str


@dataclass(frozen=True)
class _Keys:
    controller: _KeyPair
    operator: _KeyPair
    nodes: dict[str, _KeyPair]


def write_bundles(experiment: Experiment, plan: Plan, endpoints: Endpoints, out: Path) -> Bundles:
    """Write out/controller, out/nodes/SLUG and out/operator. Each holds only its own secrets."""
    folders = {name: out / "nodes" / slug for name, slug in slugs(plan.nodes).items()}
    bundles = Bundles(out / "controller", folders, out / "operator")
    keys = _Keys(
        controller=_KeyPair(*new_keys()),
        operator=_KeyPair(*new_keys()),
        nodes={name: _KeyPair(*new_keys()) for name in plan.nodes},
    )

    copy_modules = module_copier(experiment.folder, endpoints.upload)
    for name in plan.nodes:
        bundle = _node_bundle(plan, name, endpoints, keys)
        write_node_bundle(folders[name], bundle, keys.nodes[name].secret, plan, copy_modules)

    dynamics = plan.dynamics
    controller = _controller_bundle(plan, endpoints, keys)
    _write(bundles.controller, controller, keys.controller.secret, vars(dynamics) if dynamics else {})
    if dynamics is None:
        copy_modules([experiment.world.plant, experiment.world.python], bundles.controller)

    if experiment.world.log and plan.controller.live:
        log = experiment.folder / Path(experiment.world.log).expanduser()
        copy_code(log, bundles.controller / plan.controller.live["log"])
    if plan.params.learning and plan.params.greedy:
        # The controller works out each node's action from its weights.
        copy_modules([getattr(plan.params.learning.features, "python", None)], bundles.controller)

    dialled = Peer(
        key=keys.controller.public, address=endpoints.operator_dials or endpoints.controller.address
    )
    operator = OperatorBundle(public_key=keys.operator.public, run=plan.params.run, controller=dialled)
    _write(bundles.operator, operator, keys.operator.secret, {})
    (out / ".gitignore").write_text("# This folder holds secret keys.\n*\n", "utf-8")
    (bundles.operator / ROSTER).write_text(_roster(endpoints, keys).model_dump_json(indent=1), "utf-8")
    if endpoints.upload:
        RunFolder.create(bundles.operator / "run", experiment, plan)
        # The judge may run in a container.
        for reference in references(as_data(experiment)):
            if not modules_of(reference, experiment.folder):
                copy_modules([reference], bundles.operator / "run")
    return bundles


def module_copier(source: Path, is_remote: bool) -> ModuleCopier:
    """Copies plug-ins from `source`. A daemon that `is_remote` also gets those that are installed."""

    @cache
    def sources(reference: str) -> list[Path]:
        local = modules_of(reference, source)
        return local or (installed.sources_of(reference) if is_remote else [])

    def copy_modules(needed: Iterable[str | None], bundle: Path) -> None:
        for path in {path for reference in needed if reference for path in sources(reference)}:
            copy_code(path, bundle / "code" / path.name)

    return copy_modules


def write_node_bundle(
    folder: Path, bundle: NodeBundle, secret: str, plan: Plan, copy_modules: ModuleCopier
) -> None:
    name = bundle.config.name
    tables = {"costs": plan.cost_tables(name), **plan.state(name)}
    tables["initial"] = tables.pop("table")
    _write(folder, bundle, secret, tables)
    copy_modules(_references(bundle.config), folder)


def _roster(endpoints: Endpoints, keys: _Keys) -> Roster:
    return Roster(
        controller=Peer(key=keys.controller.public, address=endpoints.controller.address),
        nodes={
            name: Place(key=pair.public, **vars(endpoints.nodes[name])) for name, pair in keys.nodes.items()
        },
        upload=endpoints.upload,
        stay=endpoints.stay == "everyone",
    )


def _node_bundle(plan: Plan, name: str, endpoints: Endpoints, keys: _Keys) -> NodeBundle:
    config = plan.nodes[name]
    # A node dials its receivers. Of its other senders it needs only the keys.
    peers = {sender: Peer(key=keys.nodes[sender].public) for sender in config.senders}
    for receiver in config.receivers:
        address = endpoints.nodes[receiver].address if plan.nodes[receiver].inbound else None
        peers[receiver] = Peer(key=keys.nodes[receiver].public, address=address)
    return NodeBundle(
        version=_node_version(plan, name),
        public_key=keys.nodes[name].public,
        bind=endpoints.nodes[name].bind,
        metrics=endpoints.nodes[name].metrics,
        upload=endpoints.upload,
        stay=endpoints.stay == "everyone",
        config=config,
        controller=Peer(key=keys.controller.public, address=endpoints.controller.address),
        peers=peers,
    )


def _controller_bundle(plan: Plan, endpoints: Endpoints, keys: _Keys) -> ControllerBundle:
    return ControllerBundle(
        version=_controller_version(plan),
        public_key=keys.controller.public,
        bind=endpoints.controller.bind,
        metrics=endpoints.controller.metrics,
        upload=endpoints.upload,
        stay=endpoints.stay != "nobody",
        config=plan.controller,
        nodes={name: Peer(key=pair.public) for name, pair in keys.nodes.items()},
        operator=Peer(key=keys.operator.public),
    )


def _node_version(plan: Plan, name: str) -> Literal[1, 2, 3]:
    """The lowest version of the bundle's format that can hold this node's."""
    is_relayed = not all(plan.nodes[each].inbound for each in (name, *plan.nodes[name].receivers))
    if plan.params.learning or is_relayed or plan.nodes[name].rewirings:
        return 3
    return 2 if _is_beyond_version_1(plan, name) else 1


def _controller_version(plan: Plan) -> Literal[1, 2, 3]:
    if plan.controller.joins_at or plan.controller.leaves_at:
        return 3
    if plan.params.learning or {"pettingzoo", "log"} & (plan.controller.live or {}).keys():
        return 3
    if not all(config.inbound for config in plan.nodes.values()):
        return 3
    return 2 if needs_version_2(plan.controller) else 1


def _is_beyond_version_1(plan: Plan, name: str) -> bool:
    """Whether a node's bundle holds anything that a board with the first release could not read."""
    config = plan.nodes[name]
    for turn in config.attacks:
        if turn.attack is None:
            return True
        attack = parse_attack(turn.attack)
        if isinstance(attack, Aimed) or needs_version_2(attack):
            return True
    return bool(plan.extras.get(name)) or needs_version_2(config)


def _write(folder: Path, bundle: Bundle, secret: str, tables: Mapping[str, Any]) -> None:
    folder.mkdir(parents=True)
    (folder / "bundle.json").write_text(bundle.model_dump_json(indent=1, by_alias=True), "utf-8")
    write_secret(folder, secret)
    if tables:
        with open(folder / "tables.npz", "xb", opener=_private) as binary:
            write_npz(binary, **tables)


def write_secret(folder: Path, secret: str) -> None:
    with open(folder / "secret.key", "x", opener=_private) as file:
        file.write(secret + "\n")


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _references(config: NodeConfig) -> list[str | None]:
    """The plug-ins that a node may need."""
    attacks = [turn.attack.get("python") for turn in config.attacks if turn.attack]
    learning = config.params.learning.references if config.params.learning else []
    return [config.sensor, getattr(config.rule.defence, "python", None), *attacks, *learning]


def copy_files(entry: Host, key: Key, folder: Path, bundle: Path) -> None:
    """Copy the entry's `files` to the bundle's code/, where they lie as they lay beside the experiment.

    A file from elsewhere keeps only its last name.
    """
    copied: dict[Path, Path] = {}
    for index, name in enumerate(entry.files):
        place = (*key, "files", index)
        written = Path(name.replace("\\", "/"))
        source = (folder / written.expanduser()).resolve()
        if not source.exists():
            raise InputError(f"there is no file or folder {source}. Correct the path, or remove it.", place)
        if folder.resolve().is_relative_to(source) or bundle.resolve().is_relative_to(source):
            raise InputError(
                f'"{name}" holds the experiment or the deployment, and so what other daemons keep private. '
                "Name only the files that this one needs.",
                place,
            )
        inside = not (written.expanduser().is_absolute() or ".." in written.parts)
        target = bundle / "code" / (written if inside else source.name)
        if copied.setdefault(target, source) != source:
            raise InputError(f"{source} and {copied[target]} would get the same name. Rename one.", place)
        copy_code(source, target)


def copy_code(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    else:
        shutil.copy(source, target)
