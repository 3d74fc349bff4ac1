"""What each released format version stored still opens, whole. The samples in stored/ never change."""

import csv
import json
import re
import shutil
from contextlib import ExitStack
from pathlib import Path
from sys import executable

import numpy as np
import pytest
from support.by_hand import Daemon, free_port, rqd, tables

from rqd_controller import simulate
from rqd_controller.judge.judge import judge
from rqd_node import load_policy
from rqd_node.daemon.sockets import new_keys
from rqd_node.defences import trim

SAMPLES = Path(__file__).parent


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(SAMPLES / "1", tmp_path / "stored")


def test_a_run_folder_is_judged_as_it_was(stored):
    before = json.loads((stored / "run" / "result.json").read_bytes())
    after = json.loads(rqd("judge", stored / "run", "--json").stdout)
    assert (after["verdict"], after["replay"]["status"]) == ("pass", "exact")
    for key in ("q_error", "disagreement", "policy_loss", "R", "rounds"):
        assert after[key] == pytest.approx(before[key], rel=1e-9)
    assert rqd("report", stored / "run").returncode == 0


def test_its_experiment_draws_the_same_world_costs_and_steps(stored, tmp_path):
    again = simulate(stored / "run" / "experiment.yaml", out=tmp_path / "again", report=False)
    with np.load(stored / "run" / "q.npz") as before:
        assert np.array_equal(again.visits, before["visits"])
        np.testing.assert_allclose(again.target, before["target"], rtol=1e-9)


@pytest.mark.parametrize(
    "sample",
    [
        "1/fourteen-nodes",
        "1/noisy-walk",
        "2/continued-sweeps",
        "2/greedy-walk",
        "3/continued-sweeps",
        "3/log-with-tiles",
        "3/log-with-td",
    ],
)
def test_a_run_keeps_its_bits(tmp_path, sample):
    """With 14 nodes and loss, rounds hear on both sides of the count at which trimming sums otherwise."""
    before = tables(folder := shutil.copytree(SAMPLES / sample, tmp_path / "stored"))
    result = json.loads(rqd("judge", folder, "--json").stdout)
    assert (result["verdict"], result["replay"]["status"]) == ("pass", "exact")
    again = simulate(folder / "experiment.yaml", out=tmp_path / "again", report=False)
    assert again.regular == list(before)
    assert again.q.tobytes() == np.array(list(before.values())).tobytes()


def test_a_continued_run_keeps_the_baselines_that_it_carried_over(tmp_path):
    folder = shutil.copytree(SAMPLES / "3/continued-sweeps", tmp_path / "stored")
    before = json.loads((folder / "result.json").read_bytes())
    again = simulate(folder / "experiment.yaml", out=tmp_path / "again", report=False)
    assert again.bias == judge(folder).bias == before["bias"]
    assert again.reasons == before["reasons"]


@pytest.mark.parametrize("shift", [-1, 1])
def test_the_samples_notice_another_order_of_summing(stored, monkeypatch, shift):
    monkeypatch.setattr(trim, "MANY", trim.MANY + shift)
    assert judge(stored / "fourteen-nodes", replay=True).replay["status"] == "differs"


def results(grid):
    with (grid / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_grid_folder_opens_whole(stored):
    done = rqd("report", stored / "grid", "--export", "csv")
    assert done.returncode == 0, done.stderr
    assert "8 cells in the simulator" in (stored / "grid" / "report.html").read_text("utf-8")
    assert "incomplete" not in (stored / "grid" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_grid_file_gives_the_same_cells(stored, tmp_path):
    assert rqd("grid", stored / "grid.yaml", "--out", tmp_path / "again").returncode == 0
    for before, after in zip(results(stored / "grid"), results(tmp_path / "again"), strict=True):
        for key in (
            "cell",
            "nodes.4.attack",
            "defence",
            "seed",
            "verdict",
            "disagreement",
            "envelope_breach",
        ):
            assert after[key] == before[key]
        # These rest on a linear solve, which another processor may round otherwise.
        for key in ("q_error", "policy_loss", "R"):
            assert float(after[key]) == pytest.approx(float(before[key]), rel=1e-9, abs=1e-12)


def with_fresh_keys_and_ports(deployment):
    """The sample holds no secret key."""
    files, changes = list(deployment.rglob("bundle.json")), {}
    for file in files:
        public, secret = new_keys()
        (file.parent / "secret.key").write_text(secret)
        described = json.loads(file.read_bytes())
        changes |= {
            described["public_key"]: public,
            described.get("bind", "-" * 9): f"127.0.0.1:{free_port()}",
        }
    for file in files:
        file.write_text(
            re.sub("|".join(map(re.escape, changes)), lambda old: changes[old[0]], file.read_text())
        )


@pytest.mark.slow
def test_a_deployment_resumes_from_its_checkpoints(stored, tmp_path):
    with_fresh_keys_and_ports(deployment := stored / "deployment")
    assert load_policy(deployment / "nodes" / "0").q.shape == (3, 2)
    bundles = dict.fromkeys((deployment / "nodes").iterdir(), "rqd_node")
    with ExitStack() as stack:
        for bundle, module in (bundles | {deployment / "controller": "rqd_controller.broadcast"}).items():
            stack.callback(Daemon([executable, "-m", module, bundle], tmp_path / f"{bundle.name}.log").kill)
        rqd("collect", deployment, "--out", tmp_path / "run", "--wait", "--dismiss", "--no-report")
    result = json.loads(rqd("judge", tmp_path / "run", "--json").stdout)
    assert (result["verdict"], result["replay"]["status"]) == ("pass", "exact")
    assert "resuming at position 60" in (tmp_path / "0.log").read_text()
