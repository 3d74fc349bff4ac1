"""A saved experiment is the same experiment, and needs nothing outside its folder."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rqd_controller.experiment.loader import from_mapping, load
from rqd_controller.experiment.writer import as_data, save_resolved
from rqd_controller.schema.faults import FAULTS
from rqd_node.attacks import ATTACKS
from rqd_node.defences import DEFENCES

BASE = {
    "world": {"random": {"states": 2, "actions": 2}},
    "sampling": {"sweeps": 20},
    "graph": {"complete": 3},
}
NEEDS = {
    "stop": {"at": 1},
    "join": {"node": "new", "at": 2, "hears": [0]},
    "leave": {"node": 1, "at": 4},
    "rewire": {"at": 5, "remove": [[0, 2]]},
    "churn": {"every": "25%"},
    "link": {"profile": "802.15.4"},
    "bandwidth": {"rate": "250kbit/s"},
    "costs": {"at": 1},
    "python": {"python": "a.b:c", "options": {"x": None, "y": [1e-7, "1e-7", {"states": ["no", 1.5]}]}},
    "partition": {"groups": [[0], [1]]},
    "kill": {"node": 1, "at": "30%"},
    "pause": {"controller": True, "at": 3, "for": "2ms"},
    "swap": {"node": 1, "at": 3, "attack": "edge"},
}


def member(kind):
    return {"kind": kind, **NEEDS.get(kind, {})}


def reloaded(experiment, folder):
    save_resolved(experiment, folder)
    return load(folder / "experiment.yaml")


@pytest.mark.parametrize("defence", DEFENCES)
def test_every_attack_defence_and_fault_loads_back_equal(tmp_path, defence):
    nodes = {kind: {"attack": member(kind)} for kind in ATTACKS} | {"plain": {}}
    experiment = load(BASE | {"nodes": nodes, "defence": member(defence), "faults": [*map(member, FAULTS)]})
    assert reloaded(experiment, tmp_path) == experiment


def test_what_a_node_leaves_to_the_experiment_stays_left(tmp_path):
    nodes = {0: {"costs": {"noise": 0}}, 1: {"costs": {"table": None}}, 2: {"costs": {}, "initial": 0}}
    experiment = load(BASE | {"costs": {"spread": 2, "noise": 1, "table": [[1, 2], [3, 4]]}, "nodes": nodes})
    again = reloaded(experiment, tmp_path)
    assert [again.costs_of(name) for name in "012"] == [experiment.costs_of(name) for name in "012"]
    assert (again.costs_of("0").spread, again.costs_of("0").noise, again.costs_of("1").table) == (2, 0, None)


def test_defaults_are_written_out():
    data = as_data(load(BASE))
    assert (data["version"], data["discount"], data["defence"]) == (1, 0.95, {"kind": "trim", "f": 1})


DOUBTFUL = [
    "no",
    "007",
    "1e3",
    "~",
    "<<",
    "=",
    "a: b",
    "- x",
    "#",
    " x ",
    "1_0",
    "0o7",
    "1:30",
    "\n",
    "\xa0x",
    "6",
]
NAMES = st.sampled_from(DOUBTFUL) | st.text(
    st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1
)


@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(NAMES | NAMES.map(lambda name: name * 70), min_size=2, max_size=4, unique=True))
def test_any_name_is_saved_unchanged_for_any_reader(tmp_path, names):
    world = {"plant": "a:b", "states": names, "actions": names, "options": {name: name for name in names}}
    data = {"world": world, "graph": {"edges": [names[:2]]}, "nodes": {name: {} for name in names}}
    experiment = load(BASE | data)
    assert reloaded(experiment, tmp_path) == experiment
    assert yaml.safe_load((tmp_path / "experiment.yaml").read_bytes()) == as_data(experiment)


@pytest.mark.slow
def test_a_run_repeats_from_its_folder_alone(tmp_path, write):
    write(
        "work/lab/model.py",
        "def make():\n    from shapes import P\n    return {'P': P, 'cost': [[1], [0]]}",
    )
    write("work/lab/shapes/__init__.py", "from .table import P")
    write("work/lab/shapes/table.py", "P = [[[0.5, 0.5]], [[1, 0]]]")
    write("work/lab/unrelated.py", "")
    write("work/lab/liar.py", "def make(): return lambda view, neighbour: 9")
    write("work/lab/a/costs.csv", "1\n2\n")
    write("work/COSTS.csv", "5\n3\n")
    write("work/lab/net.csv", "source,target\na,b\nb,c\nc,a\nd,a\nd,b\nd,c\n")
    write(
        "work/lab/e.yaml",
        "world: {python: 'model:make'}\nsampling: {sweeps: 50}\n"
        "graph: {schedule: [{file: net.csv}, {file: ./net.csv}], every: 5}\n"
        "nodes: {a: {costs: {file: a\\costs.csv}}, b: {costs: {file: ../COSTS.csv}}}\n"
        "faults: [{kind: swap, node: d, at: 10, attack: {python: 'liar:make'}}]\n",
    )

    def simulate(file, out):
        command = [sys.executable, "-m", "rqd_controller", "simulate", file, "--out", out, "--no-report"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return np.load(tmp_path / out / "q.npz")["q"]

    first = simulate("work/lab/e.yaml", "first")
    shutil.rmtree(tmp_path / "work")
    (tmp_path / "first").rename(tmp_path / "moved")
    assert np.array_equal(first, simulate("moved/experiment.yaml", "second"))
    assert load(tmp_path / "moved/experiment.yaml") == load(tmp_path / "second/experiment.yaml")
    assert {path.name for path in (tmp_path / "second/code").iterdir()} == {"model.py", "shapes", "liar.py"}


def test_a_hosts_files_are_kept_but_never_the_run_itself(tmp_path, write):
    write("lab/data/curve.txt", "1")
    write("key.txt", "2")
    controller = {"files": ["data", "../key.txt", "missing", "."]}
    run = tmp_path / "lab/data/run"
    again = reloaded(from_mapping(BASE | {"controller": controller}, tmp_path / "lab"), run)
    assert again.controller.files == ["data", "key.txt", "missing", "."]
    kept = {path.relative_to(run).as_posix() for path in run.rglob("*") if path.is_file()}
    assert kept == {"experiment.yaml", "code/data/curve.txt", "code/key.txt"}
