"""What is refused before any process starts, and what a daemon is and is not told."""

import json
import stat
import subprocess

import numpy as np
import pytest
from support.by_hand import small_experiment

from rqd_controller import load, simulate
from rqd_controller.cli import main
from rqd_controller.deploy import manual
from rqd_controller.experiment.plan_file import read_plan, write_plan
from rqd_controller.experiment.planner import make_plan

FILE = "world: {random: {states: 2, actions: 2}}\nsampling: {sweeps: 10}\ngraph: {complete: 3}\n"
PLANT = "{plant: 'absent:make', states: 2, actions: 2, pace: 1ms}"
WRONG = {
    "nodes: {7: {attack: split}}": ("nodes.7", 'no node "7"'),
    "nodes: {1: {costs: {table: [[1, 2]]}}}": ("nodes.1.costs.table", "each of the 2 states"),
    "initial: [[1, 2], [3]]": ("initial", "each of the 2 actions"),
    "costs: {file: absent.csv}": ("costs.file", "absent.csv"),
    "costs: {sensor: 'probe:make'}": ("costs.sensor", "Sample by `walk`"),
    "defence: {python: 'absent:make'}": ("defence", "beside the experiment"),
    "nodes: {1: {foreign: true}}": ("nodes.1.foreign", "rqd deploy bundles"),
    "nodes: {0: {attack: split}, 1: {attack: edge}, 2: {attack: alie}}": ("nodes", "no regular node"),
}


@pytest.mark.parametrize("line", WRONG)
def test_a_wrong_experiment_names_the_file_the_key_and_the_remedy(tmp_path, capsys, line):
    (file := tmp_path / "net.yaml").write_text(f"{FILE}{line}\n")
    assert main(["run", str(file), "--out", str(tmp_path / "run")]) == 2
    key, remedy = WRONG[line]
    error = capsys.readouterr().err
    assert f"net.yaml:4: {key}" in error and remedy in error
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("command", "settings", "remedy"),
    [
        ("run", ["sampling={walk: 1h}"], "needs a pace"),
        ("run", [f"world={PLANT}"], "Use `walk"),
        ("run", [f"world={PLANT}", "sampling={walk: 5}"], 'no module "absent"'),
        ("run", [f"world={PLANT}", "sampling={walk: 5, walkers: 2}"], "one piece of hardware"),
        ("simulate", [f"world={PLANT}", "sampling={walk: 5}"], "Use `rqd run`"),
    ],
)
def test_what_cannot_be_sampled_is_refused(tmp_path, capsys, command, settings, remedy):
    arguments = [f"--set={setting}" for setting in settings]
    assert main([command, *arguments, "--out", str(tmp_path / "run"), "--json"]) == 2
    assert remedy in json.loads(capsys.readouterr().out)["error"]
    assert not (tmp_path / "run").exists()


def test_a_run_folder_is_never_overwritten(tmp_path):
    before = simulate(small_experiment(), out=tmp_path, report=False).q
    with pytest.raises(ValueError, match="Choose another --out"):
        simulate(small_experiment(seed=2), out=tmp_path)
    assert np.array_equal(np.load(tmp_path / "q.npz")["q"], before)


def test_adding_a_node_or_a_fault_disturbs_no_other():
    drop = {"kind": "drop", "rate": 0.2}
    few = small_experiment(initial={"uniform": [0, 1]}, faults=[drop])
    more = few | {"graph": {"complete": 5}, "faults": [{"kind": "reorder"}, drop]}
    before, after = make_plan(load(few)), make_plan(load(more))
    assert before.controller.seed == after.controller.seed
    for name, config in before.nodes.items():
        assert np.array_equal(before.costs[name], after.costs[name])
        assert np.array_equal(before.initial[name], after.initial[name])
        assert config.link_faults[0].seed == after.nodes[name].link_faults[1].seed


def test_default_steps_follow_the_largest_in_degree():
    rule = make_plan(load(small_experiment(graph={"edges": [[0, 3], [1, 3], [2, 3]], "directed": True}))).rule
    assert (rule.consensus, rule.innovation) == (0.2, 0.2)


@pytest.mark.parametrize(
    ("attack", "deployed", "mode"),
    [("split", False, "patient"), ("slow", False, "wary"), ("split", True, "wary")],
)
def test_the_default_way_of_waiting(attack, deployed, mode):
    experiment = load(small_experiment(nodes={3: {"attack": attack}}), {"timing": {}})
    assert make_plan(experiment, deployed).params.timing.mode == mode


def test_a_forged_cost_stays_finite():
    liar = {"attack": {"kind": "false-cost", "goal": 1e308}}
    assert set(make_plan(load(small_experiment(nodes={3: liar}))).nodes["3"].attacks[0].forged) == {1e100}


def test_a_stored_plan_reads_back(tmp_path):
    changes = {"world": {"gymnasium": "FrozenLake-v1"}, "nodes": {3: {"attack": "false-cost", "initial": 2}}}
    plan = make_plan(load(small_experiment(**changes, faults=[{"kind": "kill", "node": 1, "at": 5}])))
    write_plan(plan, tmp_path)
    stored = read_plan(tmp_path)
    assert (stored.nodes, stored.controller, stored.events) == (plan.nodes, plan.controller, plan.events)
    assert stored.world.map == plan.world.map
    np.testing.assert_equal((stored.costs, stored.initial), (plan.costs, plan.initial))
    np.testing.assert_equal(vars(stored.world.dynamics), vars(plan.world.dynamics))


def test_git_takes_nothing_from_a_deployments_folder(tmp_path):
    manual.write(load(small_experiment()), tmp_path / "site")
    (tmp_path / "notes.txt").touch()
    subprocess.run(["git", "init", "--quiet", tmp_path], check=True)
    added = subprocess.check_output(["git", "add", "--all", "--dry-run"], cwd=tmp_path, text=True)
    assert added.splitlines() == ["add 'notes.txt'"]


def test_a_bundle_holds_only_its_own_secrets(tmp_path):
    first, second = (manual.write(load(small_experiment()), tmp_path / name) for name in "ab")
    homes = [*first.nodes.values(), first.controller, *second.nodes.values()]
    secrets = [(home / "secret.key").read_text().strip() for home in homes]
    assert len(set(secrets)) == len(homes)
    for name, home in first.nodes.items():
        described = (home / "bundle.json").read_text()
        assert not any(secret in described for secret in secrets)
        assert [other for other, config in first.plan.nodes.items() if str(config.seed) in described] == [
            name
        ]
        assert np.array_equal(np.load(home / "tables.npz")["costs"], first.plan.costs[name])
        assert {stat.S_IMODE((home / file).stat().st_mode) for file in ("secret.key", "tables.npz")} == {
            0o600
        }
    assert not any("cost" in key for key in np.load(first.controller / "tables.npz"))
