"""What deployments of format version 2 stored still opens, resumes and replays. The samples never change."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path
from sys import executable

import pytest
from stored.test_stored import with_fresh_keys_and_ports
from support.by_hand import Daemon, rqd, tables

from rqd_controller import open_run, run
from rqd_controller.judge.judge import judge

SAMPLES = Path(__file__).parent / "2"
PLANT_RUNS = ["plant-with-screen", "plant-with-own-defence"]


def bits(folder):
    return {name: table.tobytes() for name, table in tables(folder).items()}


@pytest.mark.slow
def test_a_deployment_resumes_with_its_orders(tmp_path):
    """The sample stopped at 170 of 300 sweeps, with one order healed, two in force and one still to come."""
    deployment = shutil.copytree(SAMPLES / "ordered-deployment", tmp_path / "deployment")
    with_fresh_keys_and_ports(deployment)
    modules = dict.fromkeys((deployment / "nodes").iterdir(), "rqd_node")
    modules[deployment / "controller"] = "rqd_controller.controller"
    with ExitStack() as stack:
        for bundle, module in modules.items():
            stack.callback(Daemon([executable, "-m", module, bundle], tmp_path / f"{bundle.name}.log").kill)
        rqd("collect", deployment, "--out", tmp_path / "run", "--wait", "--dismiss", "--no-report")

    result = judge(tmp_path / "run", replay=True)
    assert (result.verdict, result.replay["status"]) == ("pass", "exact")
    assert "resuming at position 170" in (tmp_path / "0.log").read_text()
    ordered = [(event["kind"], event["start"]) for event in result.events if "by hand" in event["label"]]
    assert [kind for kind, _ in ordered] == ["drop", "partition", "swap", "drop"]
    assert "regular again" in (tmp_path / "3.log").read_text()
    # The drop of 30% costs about 540 frames before the stop and 290 after it, and the cuts cost 80.
    assert sum(node["missed"] for node in result.nodes.values()) > 800


@pytest.mark.slow
@pytest.mark.parametrize("sample", PLANT_RUNS)
def test_a_collected_run_on_a_plant_replays_exactly(tmp_path, sample):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "stored")
    before = open_run(folder)
    after = json.loads(rqd("judge", folder, "--json").stdout)
    assert (after["verdict"], after["replay"]["status"]) == ("pass", "exact")
    assert bits(folder) == bits(SAMPLES / sample)
    for key in ("disagreement", "q_error", "bias", "cost_paid"):
        assert after[key] == pytest.approx(before[key], rel=1e-9)
    assert rqd("policy", folder).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("sample", PLANT_RUNS)
def test_a_collected_run_on_a_plant_is_continued(tmp_path, sample):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "stored")
    settings = {"continue_from": ".", "sampling.walk": 6}
    later = run(folder / "experiment.yaml", settings=settings, out=tmp_path / "later", report=False)
    assert later.visits.sum() == 90 + 6
    assert judge(later.folder, replay=True).replay["status"] == "exact"
