"""What has been learned is at hand while the run goes on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from controller.test_live import ring, running, sensor
from deploy.test_orders import running as launched
from support.boards import endless
from support.by_hand import rqd, tables, until

from rqd_controller import load, open_run, simulate
from rqd_controller.cli import main
from rqd_controller.judge.envelope import Envelope
from rqd_controller.judge.judge import judge
from rqd_node.npz import read_npz

WEEKS = Path(__file__).parents[1] / "controller/cases/weeks.yaml"


@pytest.mark.slow
def test_a_run_of_weeks_gives_its_policy_and_a_folder_that_is_judged_and_continued(tmp_path):
    experiment = load(WEEKS, {"timing.mode": "patient", "timing.deadline": 60})
    with running(tmp_path, experiment) as site:
        asked_at = site.reach(10)["position"]
        policy = site.ask("policy")
        result = site.ask("collect", "--out", site.run, "--no-report")
        site.reach(result["steps"] + 3)
    assert asked_at <= policy["position"] <= result["steps"]
    assert judge(site.run, replay=True).replay["status"] == "exact"
    assert rqd("policy", site.run).returncode == 0

    def stopped_at(position):
        settings = {"faults": [{"kind": "stop", "at": position}]}
        return simulate(experiment, settings=settings, keep=False)

    # Neither command has changed a bit of the run.
    assert np.array_equal(stopped_at(result["steps"]).q, open_run(site.run).q)
    then = stopped_at(policy["position"])
    assert [state["value"] for state in policy["states"]] == then.q[0].min(axis=1).tolist()
    later = simulate(experiment, settings={"continue_from": str(site.run), "sampling.walk": 20}, keep=False)
    assert later.visits.sum() == result["steps"] + 20


@pytest.mark.slow
def test_a_local_run_gives_its_policy_too(tmp_path):
    with launched(tmp_path, endless(nodes={"1": {"attack": "split"}}, graph={"complete": 4})):
        until(lambda: json.loads(rqd("status", tmp_path / "run", "--json").stdout).get("position"))
        policy = json.loads(rqd("policy", tmp_path / "run", "--node", "2", "--json").stdout)
        assert policy["node"] == "2" and all(state["optimal"] for state in policy["states"])
        assert "it lied" in rqd("policy", tmp_path / "run", "--node", "1").stderr


@pytest.fixture
def steps_checked(monkeypatch):
    """The positions of the blocks that the envelope has been taken through."""
    positions = []
    begin = Envelope.begin

    def counting(self, block):
        positions.append(block.start)
        begin(self, block)

    monkeypatch.setattr(Envelope, "begin", counting)
    return positions


def plant_with_sensors(folder):
    costs = sensor(folder, "Counter") | {"estimate": "mean"}
    return ring(folder, costs=costs, record={"readings": True}, sampling={"walk": 2000})


def walk_with_a_liar_that_returns(folder):
    faults = [{"kind": "swap", "node": 3, "at": 2, "until": 6, "attack": "constant"}]
    return endless(sampling={"walk": 2000}, graph={"complete": 4}, faults=faults, timing={"pace": "20ms"})


def sweeps_without_a_defence(folder):
    return endless(
        sampling={"sweeps": 2000},
        graph={"complete": 3},
        nodes={"2": {"attack": "constant"}},
        defence="none",
        timing={"pace": "20ms"},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "verdict"),
    [
        (plant_with_sensors, "pass"),
        (walk_with_a_liar_that_returns, "pass"),
        (sweeps_without_a_defence, "fail"),
    ],
)
def test_collecting_again_fetches_and_judges_only_what_is_new(
    tmp_path, experiment, verdict, steps_checked, capsys
):
    def collect():
        steps_checked.clear()
        main(["collect", str(site.folder), "--out", str(site.run), "--no-report", "--json"])
        said = capsys.readouterr()
        return json.loads(said.out), said.err

    def record_bytes():
        return sum(path.stat().st_size for path in site.run.glob("*/**/*") if path.parent.name != "code")

    with running(tmp_path, experiment(tmp_path)) as site:
        site.reach(60)
        collect()
        reached = int(open_run(site.run).curves["position"][-1])
        held = record_bytes() - (site.run / "controller/account.json").stat().st_size
        site.reach(reached + 60)
        second, said = collect()
        assert steps_checked[0] == reached
        assert f"Fetched {record_bytes() - held:,} new bytes." in said

        afresh = shutil.copytree(site.run, tmp_path / "afresh")
        whole = judge(afresh, causes=["The run was still going when it was collected."])
        assert steps_checked.count(0) == 1 and json.loads(json.dumps(whole.summary)) == second
        for name in ("q.npz", "curves.npz"):
            np.testing.assert_equal(read_npz(afresh / name), read_npz(site.run / name))

        # A record that has changed makes the judge start again, and so it is noticed.
        snapshots = site.run / "nodes/0/snapshots.1"
        intact = snapshots.read_bytes()
        snapshots.write_bytes(intact[:100] + b"?" + intact[101:])
        damaged, _ = collect()
        assert steps_checked[0] == 0 and any("snapshots.1 is damaged" in line for line in damaged["reasons"])
        snapshots.write_bytes(intact[:-1] + b"?")
        refused, _ = collect()
        assert "is not what the controller has" in refused["error"] and (site.run / "result.json").exists()

        snapshots.write_bytes(intact)
        site.ask("stop")
        assert site.collect()["verdict"] == verdict
    assert judge(site.run, replay=True).replay["status"] == "exact" and tables(site.run)
