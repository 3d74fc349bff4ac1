"""Scripted joins, leaves and rewirings: how a node starts, what the judge says, and what is refused."""

import numpy as np
import pytest
from support.lab import replayed, simulated, tiny

from rqd_controller import check, run, simulate
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.judge.evidence import RunEvidence
from rqd_controller.judge.judge import judge
from rqd_node.errors import InputError
from rqd_node.protocol import joining

JOIN = {"kind": "join", "node": "new", "at": 10}
LEAVE = {"kind": "leave", "node": 1, "at": 20}
LIAR = {4: {"attack": {"kind": "constant", "value": 1e6}}}


def snapshot_at(folder, name, position):
    records = RunEvidence(RunFolder(folder), RunFolder(folder).plan()).nodes[name].records
    return next(each for each in records.snapshots if each.heading.position == position)


def test_a_node_joins_with_the_median_of_what_it_hears(tmp_path):
    simulated(tmp_path, faults=[JOIN | {"neighbours": [0, 2, 4]}], nodes=LIAR)
    first = snapshot_at(tmp_path, "new", 10).arrays()
    # The liar's value is the largest of three, so the median is the larger of the other two.
    assert np.array_equal(first["table"], np.maximum(*(snapshot_at(tmp_path, n, 10).table() for n in "02")))
    assert (first["visits"] == 10).all()
    assert replayed(tmp_path).nodes["new"]["joined_at"] == 10


def test_liars_that_are_most_of_the_network_cannot_misplace_a_new_node(tmp_path):
    honest = [[a, b] for a in "abc" for b in "abc" if a != b]
    liars = [f"liar-{number}" for number in range(5)]
    graph = {"edges": honest + [["a", liar] for liar in liars], "directed": True}
    join = JOIN | {"hears": ["a", "b", "liar-0"]}
    simulated(tmp_path, graph=graph, faults=[join], nodes=dict.fromkeys(liars, LIAR[4]))
    assert replayed(tmp_path).envelope_breach == 0


def test_the_judge_fails_a_node_that_joins_outside_the_envelope(tmp_path):
    two_liars = LIAR | {3: LIAR[4]}
    graph = {"edges": [[0, 1], [1, 0], [0, 2], [0, 3], [0, 4]], "directed": True}
    result = simulated(tmp_path, graph=graph, faults=[JOIN | {"hears": [0, 3, 4]}], nodes=two_liars)
    assert result.verdict == "fail" and 'Node "new" left the envelope: after 10 sweeps' in result.reasons[0]
    assert "not 1-local" in result.reasons[1]


@pytest.mark.parametrize("attack", ["silent", "garbage"])
def test_a_node_waits_until_it_has_enough_finite_tables(tmp_path, attack, monkeypatch):
    monkeypatch.setattr("rqd_node.attacks.protocol.Garbage.tell", lambda *_: np.nan)
    result = simulated(tmp_path, faults=[JOIN | {"neighbours": [0, 2, 4]}], nodes={4: {"attack": attack}})
    assert result.nodes["new"]["joined_at"] is None and len(result.q) == 4
    assert any('Node "new" never joined' in reason for reason in replayed(tmp_path).reasons)


def test_a_node_joins_late_if_a_neighbour_is_away(tmp_path):
    away = {"kind": "kill", "node": 0, "at": 8, "restart_after": 0.1}
    timing = {"pace": 0.01, "deadline": 0.02, "checkpoint": 0}
    faults = [JOIN | {"neighbours": [0, 1, 2]}, away]
    simulated(tmp_path, faults=faults, timing=timing, sampling={"sweeps": 60, "block": 1})
    assert 10 < replayed(tmp_path).nodes["new"]["joined_at"] < 60


def test_an_offer_from_another_boundary_does_not_count(tmp_path, monkeypatch):
    sound = joining.encode_offer
    shifts = iter(range(1000))

    def each_from_elsewhere(params, boundary, *arrays):
        return sound(params, boundary._replace(round=next(shifts)), *arrays)

    monkeypatch.setattr("rqd_node.protocol.exchange.encode_offer", each_from_elsewhere)
    assert simulated(tmp_path, faults=[JOIN]).nodes["new"]["joined_at"] is None


def test_nobody_waits_for_a_node_that_has_left_or_is_still_to_join(tmp_path):
    nodes = {4: {"attack": {"kind": "alie", "omniscient": True}}}
    rewire = {"kind": "rewire", "at": 30, "remove": [[0, 2]], "symmetric": True}
    simulated(tmp_path, faults=[JOIN, LEAVE, rewire], nodes=nodes)
    result = replayed(tmp_path)
    assert not any(node["missed"] for node in result.nodes.values()) and result.curves["seconds"][-1] < 1
    assert (result.nodes["1"]["left_at"], result.nodes["1"]["died_at"]) == (20, None)
    assert [event["label"] for event in result["events"]] == ["new joins", "1 leaves", "links change"]
    due = RunEvidence(RunFolder(tmp_path), RunFolder(tmp_path).plan()).nodes["0"].records.counters.due
    assert due == {"1": 20, "2": 30, "3": 40, "4": 40, "new": 30}


def test_a_new_nodes_costs_enter_the_envelope_only_when_it_joins(tmp_path):
    dear = {"new": {"costs": {"table": [[100, 100]] * 3}}}
    result = simulated(tmp_path, faults=[JOIN | {"at": 20}], nodes=dear)
    high = result.curves["high"].max(axis=1)
    assert high[2] < 10 < 50 < high[3]


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"sampling": {"walk": 400}, "costs": {"spread": 1, "noise": 1, "estimate": "mean"}},
        {"sampling": {"walk": 400, "greedy": 0.5}, "defence": "screen"},
        {
            "sampling": {"walk": 400, "batch": 8},
            "world": {"gymnasium": "CartPole-v1"},
            "features": "observation",
            "learner": {"kind": "td", "trace": 0.5},
        },
        {
            "world": {"gymnasium": "CartPole-v1"},
            "sampling": {"walk": 400, "batch": 8},
            "features": {"bins": 2, "low": [-2, -2, -1, -2], "high": [2, 2, 1, 2], "tilings": 2},
        },
    ],
    ids=["means", "votes", "td", "tilings"],
)
def test_churn_replaces_regular_nodes_and_keeps_the_graphs_shape(tmp_path, changes):
    experiment = tiny(
        faults=[{"kind": "churn", "every": "20%"}], liars={"count": 1, "attack": "split"}, **changes
    )
    result = replayed(simulate(experiment, out=tmp_path, report=False).folder)
    assert [result.nodes[f"new-{number}"]["joined_at"] for number in (1, 2, 3, 4)] == [80, 160, 240, 320]
    left = [node for node in result.nodes.values() if node["left_at"]]
    assert [node["role"] for node in left] == ["regular"] * 4 and len(result.q) == 4
    assert [graph["edges"] for graph in check(experiment).graphs] == [20] * 5


def test_the_replay_of_single_steps_follows_a_rewiring(tmp_path):
    rewire = {"kind": "rewire", "at": 13, "add": [[0, 2]], "remove": [[1, 2]]}
    graph = {"edges": [[0, 1], [1, 2]]}
    simulated(tmp_path, graph=graph, defence="none", sampling={"walk": 40, "block": 1}, faults=[rewire])
    replayed(tmp_path)


def test_the_report_says_who_came_and_went(tmp_path):
    simulate(tiny(faults=[JOIN, LEAVE]), out=tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "joined at 10" in page and "left at 20" in page


def test_check_tests_every_graph_that_will_occur():
    assert check(tiny(faults=[JOIN, LEAVE])).guaranteed
    between = check(tiny(faults=[LEAVE | {"at": 5}, JOIN]))
    assert [graph["robustness"]["at_least"] for graph in between.graphs] == [3, 2, 3]
    assert not between.guaranteed and "The graph after 5 sweeps is not 3-robust" in between.reasons[0]


def test_liars_are_counted_only_while_they_are_heard():
    nodes = LIAR | {"new": LIAR[4]}
    assert not check(tiny(faults=[JOIN], nodes=nodes)).f_local
    assert check(tiny(faults=[LEAVE | {"node": 4, "at": 10}, JOIN], nodes=nodes)).f_local


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ([JOIN | {"node": 2}], 'has a node "2" already'),
        ([JOIN | {"neighbours": [0, 1]}], "would hear 2 nodes with a table when it joins, and needs 3"),
        ([JOIN, JOIN | {"node": "next", "neighbours": [0, 1, "new"]}], 'node "next" would hear 2 nodes'),
        ([LEAVE, JOIN | {"at": 30, "hears": [0, 1, 2]}], 'no node "1" then'),
        ([LEAVE, LEAVE | {"at": 30}], 'no node "1" then'),
        ([JOIN, LEAVE | {"node": "new", "at": 10}], "at the moment at which it joins"),
        ([{"kind": "rewire", "at": 5, "add": [[0, 0]]}], "cannot hear itself"),
        ([{"kind": "rewire", "at": 5, "remove": [[0, 1], [0, 1]]}], '"1" does not hear "0" then'),
        ([{"kind": "rewire", "at": 5}], "changes no link"),
        ([{"kind": "churn", "every": 30, "until": 20}], "would replace 0 nodes"),
        ([LEAVE | {"node": name} for name in range(5)], "no regular node is left"),
    ],
)
def test_a_change_that_cannot_happen_is_refused(faults, words):
    with pytest.raises(InputError, match=words):
        check(tiny(faults=faults))


@pytest.mark.slow
def test_daemons_give_the_simulators_bits(tmp_path):
    faults = [JOIN, LEAVE, {"kind": "churn", "from": 20, "every": 8}]
    experiment = tiny(faults=faults, nodes={4: {"attack": "split"}}, timing={"deadline": 60})
    real = run(experiment, out=tmp_path / "real", report=False)
    again = simulate(real.folder / "as-run.yaml", out=tmp_path / "simulated", report=False)
    assert np.array_equal(real.q, again.q) and real.nodes["new-2"]["joined_at"] == 36
    assert judge(real.folder, replay=True).replay["status"] == "exact"
    assert "its key is refused from now on" in (real.folder / "controller" / "log").read_text("utf-8")
