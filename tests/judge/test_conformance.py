"""The judge's check of foreign nodes, on simulated runs in which a node of ours stands in for one."""

import shutil
from dataclasses import replace

import pytest
from runners.campaign_cases import experiment
from support.by_hand import small_experiment

from rqd_controller import simulate
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.judge.judge import judge


def judged_as_foreign(folder, drawn, node="0"):
    """The result of a run in which `node` leaves no records, and the judge is told that it is foreign."""
    drawn = drawn | {"record": {"frames": True, "snapshots": 4}}
    simulate(drawn, out=folder, report=False, engine="events")
    for path in (folder / "q.npz", folder / "result.json"):
        path.unlink()
    shutil.rmtree(RunFolder(folder).node(node))
    return judge(folder, plan=replace(RunFolder(folder).plan(), foreign=(node,)), replay=True)


def test_a_conforming_node_is_no_liar_and_the_envelope_covers_its_costs(tmp_path):
    nodes = {"0": {"costs": {"table": [[9, 9]] * 4}}, "3": {"attack": {"kind": "constant", "value": 99}}}
    result = judged_as_foreign(tmp_path, small_experiment(nodes=nodes))
    assert (result.nodes["0"]["conforms"], result.nodes["0"]["lied"]) == (True, [])
    assert (result.verdict, result.replay["status"], result.notes) == ("pass", "exact", [])
    assert "conforms" not in result.nodes["1"]


def test_the_first_value_that_differs_is_named(tmp_path):
    swap = {"kind": "swap", "node": 0, "at": 30, "attack": {"kind": "constant", "value": 7.5}}
    node = judged_as_foreign(tmp_path, small_experiment(faults=[swap])).nodes["0"]
    found = node["first_difference"]
    assert (node["conforms"], node["lied"]) == (False, [[0, None]])
    assert (found["round"], found["state"], found["action"]) == (30, "0", "0")
    assert (found["sent"], found["heard_by"]) == (7.5, "1")
    honest = simulate(small_experiment(sampling={"sweeps": 30}), out=tmp_path / "honest", report=False)
    assert found["expected"] == honest.q[0, 0, 0]


def test_a_node_that_is_silent_does_not_pass(tmp_path):
    drawn = small_experiment(nodes={"0": {"attack": "silent"}}, timing={"deadline": 1})
    node = judged_as_foreign(tmp_path, drawn).nodes["0"]
    assert node["conforms"] is None and "no regular node ever heard it" in node["conformance"]


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, pytest.param(25, marks=pytest.mark.slow)])
def test_an_honest_node_is_never_found_wrong_whatever_the_faults(tmp_path, first):
    found = []
    for seed in range(first, first + 25):
        drawn = experiment(seed)
        drawn.pop("liars", None)
        lying = [name for name, entry in drawn["nodes"].items() if "attack" in entry]
        if "0" not in [*lying, *(fault.get("node") for fault in drawn["faults"])]:
            node = judged_as_foreign(tmp_path / str(seed), drawn).nodes["0"]
            assert node["conforms"] is not False, (seed, node["conformance"])
            found.append(node["conforms"])
    assert found.count(True) >= 3
