"""From a wish to a change that the controller can take, and to the files that go with it."""

import json
import os
import re
import secrets
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rqd_controller.controller.changes import NetworkChange, Place
from rqd_controller.deploy.changes.differences import Wish
from rqd_controller.deploy.changes.installs import Installer
from rqd_controller.deploy.changes.running import Running, load_changed
from rqd_controller.deploy.endpoints import DaemonSpec
from rqd_controller.experiment.bundles import (
    copy_code,
    copy_files,
    module_copier,
    write_node_bundle,
    write_secret,
)
from rqd_controller.experiment.changed_run import CHANGES, ENTRIES, STAGED
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.plan_file import write_plan
from rqd_controller.experiment.planner import make_plan
from rqd_controller.experiment.writer import as_data
from rqd_controller.files.output import slug
from rqd_controller.worlds.builder import build_world
from rqd_node.bundle import NodeBundle, Peer, read_bundle
from rqd_node.config import NodeConfig
from rqd_node.daemon.sockets import new_keys
from rqd_node.errors import InputError
from rqd_node.limits import CHUNK_BYTES
from rqd_node.protocol.amendments import Amendment

PENDING = "pending"
"""In the operator's bundle: by token, the new bundles of a change that is not known to have been made."""


class Proposal:
    """Creating this works the change out, or raises InputError. It leaves files, which `discard` removes.

    The new plan comes from the planner, on the experiment with all changes among its faults. So a change
    by hand is checked, and does, exactly what a scripted one would. Call `stage` before the controller is
    asked, so that no change can be made whose keys and costs are lost.
    """

    def __init__(self, wish: Wish, running: Running, installer: Installer) -> None:
        self._wish = wish
        self._running = running
        self._installer = installer
        self._secrets: dict[str, str] = {}
        token = f"{len(running.changes) + 1}-{secrets.token_hex(4)}"
        self._folder = running.run / CHANGES / token
        self._pending = running.operator / PENDING / token
        self.change = NetworkChange(
            token=token,
            at=running.next_position,
            faults=tuple(wish.faults),
            moved=tuple(wish.moved),
            rekeyed=tuple(wish.rekeyed),
        )
        try:
            self.plan = self._changed_plan()
            """The plan after the change."""
            self._complete_change()
        except BaseException:
            self.discard()
            raise

    def stage(self) -> None:
        """Write the new nodes' plan and all new bundles."""
        self._pending.mkdir(parents=True)
        if self.change.joins:
            newcomers = self._plan_of_newcomers()
            write_plan(newcomers, self._folder)
            for name in newcomers.nodes:
                self._write_bundle(newcomers, name)
        for name in self.change.rekeyed:
            old = read_bundle(self._installer.bundle(name), NodeBundle)
            new = old.model_copy(update={"public_key": self.change.places[name].key})
            folder = self._pending / slug(name)
            folder.mkdir()
            (folder / "bundle.json").write_text(new.model_dump_json(indent=1, by_alias=True), "utf-8")
            write_secret(folder, self._secrets[name])
        (self._folder / STAGED).touch()
        # The controller's copy of the change outlives a power failure, so the keys must too.
        for folder in (self._pending, self._folder):
            for path in (folder.parent, folder, *folder.rglob("*")):
                _sync(path)

    def discard(self) -> None:
        shutil.rmtree(self._pending, ignore_errors=True)
        shutil.rmtree(self._folder, ignore_errors=True)

    # The plan

    def _changed_plan(self) -> Plan:
        running = self._running
        self._folder.mkdir(parents=True)
        entries = {name: self._stored_entry(name) for name in (*self.change.joins, *self.change.moved)}
        (self._folder / ENTRIES).write_text(json.dumps(entries), "utf-8")
        try:
            self._experiment = load_changed(running.run, [*running.changes, self.change])
            plan = make_plan(self._experiment, deployed=not running.is_local)
        except InputError as error:
            # The user's file has no such fault.
            raise InputError(re.sub(r"^faults\S*: ", "", str(error))) from None
        if self.change.joins:
            self._refuse_if_nobody_can_join(plan)
        return plan

    def _refuse_if_nobody_can_join(self, plan: Plan) -> None:
        experiment = self._experiment
        if plan.params.block != self._running.plan.params.block:
            raise InputError("a node with a sensor needs blocks of one step, and this run's are longer.")
        if plan.controller.live:
            with_features = experiment.features is not None
            if build_world(experiment.world, experiment.folder, experiment.seed, with_features).agents:
                raise InputError("this world gives each node a cost of its own, so no node can be added.")

    def _stored_entry(self, name: str) -> dict[str, Any]:
        """A node's entry, as data with paths from the run folder. The files that it names are copied."""
        source = self._wish.source
        if source is None:
            return {}
        entry: dict[str, Any] = as_data(source).get("nodes", {}).get(name, {})
        if name in self.change.moved:
            kept = self._running.experiment.get("nodes", {}).get(name) or {}
            return {key: value for key, value in kept.items() if key not in ("address", "bind")} | {
                key: entry[key] for key in ("address", "bind") if key in entry
            }
        if entry.get("attack") or entry.get("foreign"):
            raise InputError(
                f'node "{name}" cannot join as a liar or as a foreign node. Add it as a regular one; '
                "`rqd swap` can then turn it."
            )
        if entry.get("costs", {}).get("file"):
            entry["costs"]["file"] = self._copy(source.folder, entry["costs"]["file"], f"inputs/{slug(name)}")
        if "files" in entry:
            entry["files"] = [
                self._copy(source.folder, each, f"code/{slug(name)}") for each in entry["files"]
            ]
        return entry

    def _copy(self, source: Path, written: str, within: str) -> str:
        path = source / Path(written).expanduser()
        target = self._folder / within / path.name
        copy_code(path, target)
        return target.relative_to(self._running.run).as_posix()

    def _plan_of_newcomers(self) -> Plan:
        """The new nodes as their bundles have them: without links, which come with their first amendment."""
        old = self._running.plan
        names = self.change.joins
        unlinked = {"params": old.params, "rule": old.rule, "rewirings": (), "link_faults": (), "joins_at": 0}
        return replace(
            old,
            controller=old.controller.model_copy(update={"nodes": tuple(names)}),
            nodes={name: self.plan.nodes[name].model_copy(update=unlinked) for name in names},
            costs={name: self.plan.costs[name] for name in names},
            initial={name: self.plan.initial[name] for name in names},
            extras={name: arrays for name, arrays in self.plan.extras.items() if name in names},
            events=(),
            baselines=None,
        )

    # The change

    def _complete_change(self) -> None:
        places = self._new_places()
        self.change = self.change.model_copy(update={"places": places})
        everyone = self._running.places | places
        amendments = {
            name: self._amendment(config, everyone)
            for name, config in self.plan.nodes.items()
            if name in self._running.network or name in self.change.joins
        }
        amendments = {name: each for name, each in amendments.items() if each != Amendment()}
        for name in self.plan.foreign:
            if name in amendments or name in places:
                raise InputError(f'node "{name}" is foreign, so neither it nor its neighbours can change.')
        self.change = self.change.model_copy(update={"amendments": amendments})
        if len(self.change.encode()) > CHUNK_BYTES // 2:
            raise InputError("this change does not fit in one message. Apply it in several smaller ones.")

    def _new_places(self) -> dict[str, Place]:
        change = self.change
        places = self._running.places
        new: dict[str, Place] = {}
        for name in dict.fromkeys([*change.rekeyed, *change.moved, *change.joins]):
            if name in change.joins or name in change.rekeyed:
                key, self._secrets[name] = new_keys()
            else:
                key = places[name].key
            if name in change.joins or name in change.moved:
                daemon = DaemonSpec(name, self._wish.entry(name))
                staying = {other: place for other, place in (places | new).items() if self._stays(other)}
                new[name] = Place(key=key, **vars(self._installer.endpoint(daemon, staying)))
            else:
                new[name] = places[name].model_copy(update={"key": key})
        self._installer.check(change, self._experiment, self.plan)
        return new

    def _stays(self, name: str) -> bool:
        # A node that is retired by this very change still has its port for a moment.
        return name in self._running.network or name in self.change.joins

    def _amendment(self, config: NodeConfig, places: dict[str, Place]) -> Amendment:
        change = self.change
        name = config.name
        before = self._running.plan.nodes.get(name)
        new_senders = config.senders_from(change.at) - (before.senders_from(change.at) if before else set())
        new_receivers = config.receivers_from(change.at) - (
            before.receivers_from(change.at) if before else set()
        )
        receivers = config.receivers
        # Of the peers that it does not dial, a node needs only the keys.
        dialled = {other for other in receivers if self.plan.nodes[other].inbound}
        peers = {
            other: Peer(key=places[other].key, address=places[other].address if other in dialled else None)
            for other in (*config.senders, *receivers)
            if other in change.places or other in new_senders or other in new_receivers
        }
        rewiring = config.rewiring_at(change.at)
        return Amendment(
            rewiring=rewiring if rewiring and rewiring.at == change.at else None,
            joins=name in change.joins,
            leaves=name in change.leaves,
            peers=peers,
            newcomers=tuple(other for other in change.joins if other in new_senders),
            rekeyed=tuple(other for other in change.rekeyed if other in config.senders),
            link_faults=None
            if config.link_faults == (before.link_faults if before else ())
            else config.link_faults,
            bind=places[name].bind if name in change.moved else None,
        )

    def _write_bundle(self, newcomers: Plan, name: str) -> None:
        roster = self._running.roster
        place = self.change.places[name]
        bundle = NodeBundle(
            version=3,
            public_key=place.key,
            bind=place.bind,
            metrics=place.metrics,
            upload=roster.upload,
            stay=roster.stay,
            config=newcomers.nodes[name],
            controller=roster.controller,
            peers={},
        )
        folder = self._pending / slug(name)
        source = self._wish.source or self._experiment
        copy_modules = module_copier(source.folder, roster.upload)
        write_node_bundle(folder, bundle, self._secrets[name], newcomers, copy_modules)
        copy_files(self._wish.entry(name), ("nodes", name), source.folder, folder)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    # Some file systems cannot sync a folder.
    with suppress(OSError):
        os.fsync(descriptor)
    os.close(descriptor)
