"""Whole runs on real processes and sockets."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support.by_hand import rqd, small_experiment
from support.by_the_book import learn

from rqd_controller import load, run, simulate
from rqd_controller.experiment.loader import QUICKSTART
from rqd_controller.experiment.planner import make_plan
from rqd_node import load_policy

CONFIGS = Path(__file__).parents[2] / "configs"
# However loaded the machine is, nobody is missed.
PATIENT = {"timing.deadline": 120}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "start_cost"),
    [
        pytest.param("frozen-lake", -0.1805, marks=pytest.mark.slow),
        ("cliff-walking", 9.7332),
        pytest.param("taxi", -1.7299, marks=pytest.mark.slow),
    ],
)
def test_equal_costs_lose_nothing_to_a_liar(tmp_path, config, start_cost):
    result = run(CONFIGS / f"{config}.yaml", out=tmp_path, report=False)
    assert (result.verdict, result.policy_loss, result.envelope_breach) == ("pass", 0, 0)
    assert result.optimal_start_cost == pytest.approx(start_cost, abs=5e-5)
    assert [node["role"] for node in result.nodes.values()] == ["regular"] * 6 + ["byzantine"]


@pytest.mark.slow
def test_unequal_costs_lose_a_tenth_of_what_learning_alone_does(tmp_path):
    results = [
        run(out=tmp_path / str(seed), settings=PATIENT | {"seed": seed}, report=False) for seed in range(1, 6)
    ]
    together, alone = np.mean([(each.policy_loss, each.policy_loss_alone) for each in results], axis=0)
    assert together <= alone / 10
    assert all(each.envelope_breach == 0 and each.disagreement < 0.01 for each in results)


def test_nodes_that_ignore_each_other_fail_the_quickstart(tmp_path):
    result = simulate(QUICKSTART, out=tmp_path, settings={"step_size.consensus": 0}, report=False)
    assert (result.verdict, result.envelope_breach) == ("fail", 0)


@pytest.mark.parametrize("config", ["walk", "frozen-lake-8x8"])
@pytest.mark.slow
def test_the_other_configs_pass(tmp_path, config):
    assert simulate(CONFIGS / f"{config}.yaml", out=tmp_path, report=False).verdict == "pass"


@pytest.mark.slow
def test_a_constant_liar_captures_plain_qd_learning(tmp_path):
    done = rqd("run", CONFIGS / "captured.yaml", "--out", tmp_path, "--no-report", "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["verdict"]) == (1, "fail")
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert "left the envelope" in result["reasons"][0] and result["reasons"][0].startswith('Node "')
    assert "not 0-local" in result["reasons"][1] and "not 0-local" in done.stderr
    assert load_policy(tmp_path).q == pytest.approx(100, rel=0.2)


CHAIN = {"edges": [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [3, 1], [4, 3], [2, 4]], "directed": True}


@pytest.mark.parametrize(
    "changes",
    [
        {"graph": {"complete": 5}, "nodes": {4: {"attack": "split"}}},
        {"graph": CHAIN, "sampling": {"sweeps": 400, "block": 3}, "defence": "none"},
        {
            "graph": CHAIN,
            "sampling": {"walk": 900},
            "costs": {"spread": 0.5, "noise": 0.2, "estimate": "mean"},
        },
    ],
    ids=["liar", "directed sweeps", "directed walk"],
)
def test_run_and_simulate_give_the_same_bits(tmp_path, changes):
    real, simulated = (
        launch(small_experiment(**changes), out=tmp_path / launch.__name__, report=False)
        for launch in (run, simulate)
    )
    assert real.q.tobytes() == simulated.q.tobytes()
    assert real.verdict == "pass"
    assert all(node["missed"] == 0 and node["rejected"] == {} for node in real.nodes.values())


@pytest.mark.slow
def test_a_walk_on_daemons_is_the_papers_algorithm(tmp_path):
    experiment = load(CONFIGS / "walk.yaml", PATIENT | {"sampling.walk": 600, "expect": {}})
    lies = {"6": {str(node): 1e6 if node < 3 else -1e6 for node in range(6)}}
    result = run(experiment, out=tmp_path, report=False)
    np.testing.assert_allclose(result.q, learn(make_plan(experiment), 1, lies), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_two_runs_at_once_do_not_meet(tmp_path):
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(
            lambda name: run(small_experiment(), out=tmp_path / name, report=False), "ab"
        )
    assert (first.verdict, second.verdict) == ("pass", "pass")
    assert first.q.tobytes() == second.q.tobytes()


@pytest.mark.parametrize("launch", [run, simulate])
async def test_it_works_inside_a_running_event_loop(tmp_path, launch):
    assert launch(small_experiment(graph={"complete": 2}), out=tmp_path, report=False).verdict == "pass"


def test_a_single_node_learns_alone(tmp_path):
    result = run(small_experiment(graph={"complete": 1}), out=tmp_path, report=False)
    assert (result.verdict, result.nodes["0"]["rounds_alone"], result.R) == ("pass", 60, 0)
