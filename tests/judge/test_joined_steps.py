"""Joining a run's one-step blocks changes nothing that the judge finds."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from runners.campaign_cases import experiment

from rqd_controller import load, simulate
from rqd_controller.experiment.planner import make_plan
from rqd_controller.judge import joined_steps
from rqd_controller.judge.judge import judge
from rqd_node.learning.block import Block
from rqd_node.learning.costs import PrivateCosts


def assert_judged_alike(folder, monkeypatch):
    joined = judge(folder, replay=True)
    curves = {key: curve.tobytes() for key, curve in joined.curves.items()}
    monkeypatch.setattr(joined_steps, "LONGEST", 1)
    singly = judge(folder, replay=True)
    assert joined.replay["status"] == "exact"
    assert joined.summary == singly.summary
    assert curves == {key: curve.tobytes() for key, curve in singly.curves.items()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_walk_with_any_faults(tmp_path, monkeypatch, seed):
    drawn = experiment(seed)
    drawn["sampling"] = {"walk": 40, "block": 1}
    simulate(drawn, out=tmp_path, report=False)
    assert_judged_alike(tmp_path, monkeypatch)


def test_a_plant_with_sensors(tmp_path, monkeypatch):
    stored = Path(__file__).parents[1] / "stored/2/plant-with-screen"
    assert_judged_alike(shutil.copytree(stored, tmp_path / "run"), monkeypatch)


def test_a_failed_reading_is_replaced_by_the_mean_of_the_steps_before_it():
    world = {"random": {"states": 2, "actions": 2}}
    plan = make_plan(
        load(
            {"world": world, "sampling": {"walk": 4}, "costs": {"estimate": "mean"}, "graph": {"complete": 1}}
        )
    )
    costs = PrivateCosts(plan.nodes["0"], np.zeros(4))
    pairs = np.array([0, 1, 2, 1])
    block = Block((2, 2), 0, 0, 4, 0, 4, False, outcome=pairs // 2, pair=pairs, round=np.arange(4))
    assert costs.begin(block, np.array([1, 3, np.nan, np.nan])).tolist() == [1, 3, 2, 3]
