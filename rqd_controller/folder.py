"""The run folder, format version 1.

experiment.yaml, inputs/, code/   the resolved experiment, with copies of what it names
plan.json, plan.npz               the experiment worked out; the judge reads this and never the world's source
checksums                         of experiment.yaml and plan.json
controller/                       its log and account and, for a world without a table, the blocks
nodes/SLUG/                       a log, and a journal and snapshots for each start of the node
result.json, q.npz, curves.npz    the judge's findings
report.html
"""

import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import blake2b
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Self

from rqd_controller.judge.seal import seal
from rqd_node.errors import InputError

if TYPE_CHECKING:
    from rqd_controller.experiment.plan import Plan
    from rqd_controller.experiment.schema import Experiment


def slug(name: str) -> str:
    """A node's name as a file name, and as a host or service name once "node-" is put before it.

    A plain name stays as it is. Any other gets a digest after "--", which no plain name holds.
    """
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower())[:24].strip("-")
    if plain == name:
        return name
    return f"{plain or 'x'}--{blake2b(name.encode('utf-8', 'replace'), digest_size=5).hexdigest()}"


def slugs(names: Iterable[str]) -> dict[str, str]:
    return {name: slug(name) for name in names}


def claim_folder(path: Path | None) -> Path:
    """Make a folder to write into: `path`, which must be new or empty, or a fresh one under ./runs."""
    if path is None:
        return _fresh_folder(Path("runs"))
    try:
        path.mkdir(parents=True, exist_ok=True)
        if any(path.iterdir()):
            raise FileExistsError
    except FileExistsError:
        raise InputError(
            f"{path} exists and is not an empty folder. Choose another --out, or move it."
        ) from None
    except OSError as error:
        raise InputError(f"cannot make the folder {path} ({error.strerror}). Choose another --out.") from None
    return path


def _fresh_folder(parent: Path) -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for number in count(1):
        path = parent / (stamp if number == 1 else f"{stamp}-{number}")
        if path.exists():
            continue
        try:
            path.mkdir(parents=True)
        except OSError as error:
            if path.exists():
                continue
            raise InputError(
                f"cannot make the folder {path} ({error.strerror}). Name one with --out."
            ) from None
        break
    return path


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def create(cls, path: Path | None, experiment: "Experiment", plan: "Plan") -> Self:
        from rqd_controller.experiment.plan_file import write_plan
        from rqd_controller.experiment.saving import save_resolved

        folder = cls(claim_folder(path))
        try:
            # Of two runs that are given one empty folder at the same moment, only one gets past this.
            folder.controller.mkdir()
        except FileExistsError:
            raise InputError(f"another run is writing to {folder.path}. Choose another --out.") from None
        save_resolved(experiment, folder.path)
        write_plan(plan, folder.path)
        seal(folder.path)
        for name in plan.briefs:
            folder.node(name).mkdir(parents=True)
        return folder

    @property
    def controller(self) -> Path:
        return self.path / "controller"

    def node(self, name: str) -> Path:
        return self.path / "nodes" / slug(name)

    def plan(self) -> "Plan":
        from rqd_controller.experiment.plan_file import read_plan

        return read_plan(self.path)
