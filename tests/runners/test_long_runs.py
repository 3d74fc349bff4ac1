"""Continuing a run, costs that drift, and steps that follow the votes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from controller.test_live import GREENHOUSE, ring, sensor
from judge.test_wrong_runs import rewrite
from support.by_hand import by_hand, small_experiment, tables
from support.lab import replayed, simulated, tiny

from rqd_controller import check, load, run, simulate
from rqd_controller.controller.polls import Votes
from rqd_controller.experiment.planner import make_plan
from rqd_controller.experiment.run_folder import RunFolder
from rqd_node.daemon.store import Store, recover
from rqd_node.errors import InputError
from rqd_node.limits import WINDOW
from rqd_node.protocol.messages import Chunk
from rqd_node.protocol.records import decode_arrays, encode_arrays

STORED = Path(__file__).parents[1] / "stored" / "1"
NOISY = {"spread": 0.5, "noise": 0.3, "estimate": "mean"}
RICH = {
    "costs": NOISY,
    "defence": "screen",
    "nodes": {4: {"attack": {"kind": "noise", "scale": 5, "duty": {"lie": 5, "of": 7}}}},
    "graph": {"schedule": [{"complete": 5}, {"networkx": "wheel_graph", "options": {"n": 5}}], "every": 7},
    "exchange": {"every": 7},
}


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["arrays", "events"])
@pytest.mark.parametrize(("unit", "changes"), [("sweeps", RICH), ("walk", {"costs": NOISY})])
def test_300_continued_for_300_are_an_unbroken_600(tmp_path, engine, unit, changes):
    whole = simulated(tmp_path / "whole", engine, sampling={unit: 600}, **changes)
    simulated(tmp_path / "first", engine, sampling={unit: 300}, **changes)
    second = simulated(
        tmp_path / "second", engine, sampling={unit: 300}, continue_from=str(tmp_path / "first"), **changes
    )
    assert (second.q.tobytes(), second.visits.tolist()) == (whole.q.tobytes(), whole.visits.tolist())
    shutil.rmtree(tmp_path / "first")
    replayed(second.folder)
    assert (
        simulate(second.folder / "experiment.yaml", out=tmp_path / "again", report=False).q.tobytes()
        == whole.q.tobytes()
    )


def test_the_means_of_a_released_folder_are_worked_out_again(tmp_path):
    old = shutil.copytree(STORED / "noisy-walk", tmp_path / "old")
    settings = {"faults": [], "costs.estimate": "mean", "costs.noise": 0.5}
    first = simulate(old / "experiment.yaml", out=tmp_path / "first", settings=settings, report=False).folder
    stored = make_plan(load(old / "experiment.yaml", settings | {"continue_from": str(first)})).extras["0"]
    for path in first.glob("nodes/*/snapshots.1"):
        rewrite(path, without_state)
    worked_out = make_plan(load(old / "experiment.yaml", settings | {"continue_from": str(first)})).extras[
        "0"
    ]
    assert stored["counts"].sum() > 0 and all(np.array_equal(stored[key], worked_out[key]) for key in stored)
    simulate(
        old / "experiment.yaml", out=tmp_path / "next", settings={"continue_from": str(old)}, report=False
    )
    replayed(tmp_path / "next")


def without_state(records, written):
    written[-1] = encode_arrays(records[-1].meta, {"table": decode_arrays(records[-1])["table"]})


def test_a_new_node_starts_from_the_median_and_counts_its_own_mean(tmp_path):
    first = simulated(tmp_path / "first", costs=NOISY)
    changes = {"graph": {"complete": 6}, "continue_from": str(first.folder), "sampling": {"sweeps": 1}}
    second = simulated(tmp_path / "second", costs=NOISY | {"noise": 1e-9}, **changes)
    plan = RunFolder(second.folder).plan()
    assert np.array_equal(plan.initial["5"], np.median(first.q, axis=0)) and plan.rule.consensus == 1 / 7
    new = make_plan(load(tiny(costs=NOISY, **changes | {"continue_from": str(second.folder)}))).extras["5"]
    assert new["means"] == pytest.approx(plan.costs["5"].ravel(), abs=1e-6)
    assert (new["counts"].tolist(), new["visits"].tolist()) == ([1] * 6, [41] * 6)


@pytest.mark.parametrize(
    ("changes", "words"), [({"seed": 2}, "another world"), ({"continue_from": "."}, "judged run")]
)
def test_another_world_is_refused(tmp_path, changes, words):
    with pytest.raises(InputError, match=f"continue_from.*{words}"):
        check(tiny(continue_from=str(simulated(tmp_path).folder)) | changes)


@pytest.mark.slow
def test_a_deployment_goes_on_with_a_board_more_one_fewer_and_new_keys(tmp_path):
    def boards(*names):
        return {"graph": {"networkx": "complete_graph", "options": {"n": list(names)}}}

    with by_hand(tmp_path / "old", small_experiment(**boards("a", "b", "c"))) as old:
        old.start_all()
        old.collect()
    with by_hand(
        tmp_path / "new", small_experiment(**boards("a", "b", "d"), continue_from=str(old.run))
    ) as new:
        # Whoever stole c's bundle dials the new node a.
        thief = shutil.copytree(old.bundle("c"), tmp_path / "thief", ignore=shutil.ignore_patterns("state"))
        stolen = old.described("c")
        stolen["peers"]["a"] = new.described("b")["peers"]["a"]
        (thief / "bundle.json").write_text(json.dumps(stolen))
        new.start("a"), new.start("c", bundle=thief)
        new.daemons["a"].says("refused a connection")
        new.start_all(but=["a"])
        assert new.collect()["verdict"] == "pass"
    assert replayed(new.run).regular == ["a", "b", "d"]
    assert np.array_equal(new.deployment.plan.initial["a"], tables(old.run)["a"])


@pytest.mark.slow
def test_a_sensors_means_come_from_its_own_board(tmp_path):
    changes = {
        "sampling": {"walk": 8},
        "pace": "150ms",
        "nodes": {"0": {"costs": sensor(tmp_path, "Counter")}},
    }
    with by_hand(tmp_path / "old", ring(tmp_path, **changes)) as old:
        old.start_all()
        old.collect()
    with by_hand(tmp_path / "new", ring(tmp_path, continue_from=str(old.run), **changes)) as new:
        assert "means" not in new.deployment.plan.extras["0"]
        new.start("0", "--old-state", old.bundle("0") / "state")
        new.start_all(but=["0"])
        replaced = sum(new.collect()["nodes"]["0"]["readings_replaced"].values())
    before, after = (
        recover(Store(site.bundle("0") / "state", False), site.deployment.plan.nodes["0"], print)
        .checkpoint.arrays["counts"]
        .sum()
        for site in (old, new)
    )
    assert before > 0 and after == before + 8 - replaced


def test_only_a_window_and_a_floor_follow_a_change_of_costs(tmp_path):
    drift = {
        "world": {"random": {"states": 1, "actions": 2}},
        "sampling": {"sweeps": 1000},
        "faults": [{"kind": "costs", "at": "70%", "table": [[1, 0]]}],
        "record": {"snapshots": 20},
    }
    costs = {"table": [[0, 1]], "noise": 0.1, "estimate": "mean"}
    stuck = simulated(tmp_path / "stuck", costs=costs, **drift)
    nimble = simulated(
        tmp_path / "nimble", costs=costs | {"window": 20}, step_size={"innovation": {"floor": 0.1}}, **drift
    )
    assert (stuck.policy_loss, stuck.followed) == (pytest.approx(5), [{"at": 700, "after": None}])
    assert not nimble.curves["policy_loss"][[14, 20]].any()
    # An error shrinks by floor * (1 - discount) a sweep, so nine tenths take 230. A snapshot comes every 50.
    assert 100 < nimble.followed[0]["after"] <= 250
    replayed(nimble.folder)


@pytest.mark.parametrize(
    ("cast", "choice"),
    [([2, 2, 2, 0, 0, 1, 1], -1), ([2, 2, 2], None), ([0, 0, 0, 0, 2, 2, 2], 0), ([9] * 7, -1)],
)
def test_a_greedy_step_needs_more_than_half_of_all_nodes(cast, choice):
    votes = Votes(make_plan(load(tiny(world={"random": {"states": 1, "actions": 3}}))).params, 7)
    for name, action in [*enumerate(cast), (0, 1)]:
        votes.receive_chunk(str(name), Chunk("votes", 1, bytes([action])), WINDOW)
    chosen = votes.choices(WINDOW)
    assert (chosen if chosen is None else chosen[0]) == choice


def test_a_patient_greedy_run_repeats_on_daemons_and_a_liar_that_does_not_vote_stalls_nothing(tmp_path):
    experiment = tiny(
        sampling={"walk": 400, "greedy": 0.8}, nodes={4: {"attack": "split"}}, timing={"deadline": 60}
    )
    real, model = (
        runner(experiment, out=tmp_path / runner.__name__, report=False) for runner in (run, simulate)
    )
    assert real.q.tobytes() == model.q.tobytes()
    assert replayed(real.folder).cost_paid < simulated(tmp_path / "random", sampling={"walk": 400}).cost_paid
    assert (
        simulate(
            experiment, out=tmp_path / "mute", settings={"nodes.4.attack": "silent"}, report=False
        ).verdict
        == "pass"
    )


@pytest.mark.slow
def test_a_greedy_walk_reaches_the_end_of_a_corridor(tmp_path):
    rows = [f"{s},back,0,1,1,\n{s},on,{min(s + 1, 23)},1,1,{'true' * (s == 23)}" for s in range(24)]
    (tmp_path / "corridor.csv").write_text(
        "state,action,next_state,probability,cost,terminated\n" + "\n".join(rows)
    )
    changes = {
        "world": {"file": str(tmp_path / "corridor.csv"), "start": 0},
        "graph": {"complete": 1},
        "costs": {},
        "discount": 0.99,
    }
    random, greedy = (
        simulated(tmp_path / str(share), sampling={"walk": 12_000, "greedy": share}, **changes)
        for share in (0, 0.9)
    )
    assert random.visits[23].sum() == 0 < greedy.visits[23].sum()


@pytest.mark.slow
def test_the_greenhouse_pays_less_and_follows_the_season(tmp_path):
    seasons = GREENHOUSE.with_name("seasons.yaml")
    # A reading that comes after the next step is dropped. At the file's pace, most do on a busy machine.
    slower = {"world.pace": "40ms"}
    greedy = run(seasons, out=tmp_path / "greedy", settings=slower, report=False)
    random = run(
        seasons,
        out=tmp_path / "random",
        settings=slower | {"sampling": {"walk": 400}, "expect": {}},
        report=False,
    )
    print(greedy.cost_paid, random.cost_paid, greedy.curves["cost_paid"], greedy.reasons)
    assert greedy.verdict == "pass" and greedy.cost_paid < 0.6 * random.cost_paid
    # The crops once liked it mild, and now like it warm.
    assert [greedy.actions[action] for action in greedy.policy[:, greedy.states.index("mild")]] == [
        "heat"
    ] * 4
