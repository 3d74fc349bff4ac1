"""Features that are each right by themselves, and need care where they meet."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from judge.test_wrong_runs import rewrite
from support.lab import replayed, simulated, tiny

from rqd_controller import check, load, simulate
from rqd_controller.checks.preflight import warnings
from rqd_controller.experiment.planner import make_plan
from rqd_controller.judge.judge import judge
from rqd_node.errors import InputError

CASES = Path(__file__).with_name("cases")
BASE = CASES / "base.yaml"


def base(folder, settings):
    return simulate(BASE, out=folder, settings=settings, report=False)


def said(result):
    return " ".join(result.reasons)


def delay(seconds, **keys):
    return {"kind": "delay", "delay": seconds, **keys}


CUT = {"kind": "drop", "rate": 1}
STOP = {"kind": "stop", "at": "50%"}
DEATHS = [{"kind": "kill", "node": node, "at": "70%"} for node in (0, 1, 2)]
LONG_PAUSE = {"kind": "pause", "node": 0, "at": "50%", "for": "31s"}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sampling": {"walk": 1000, "greedy": 1}}, "never visited again"),
        ({"faults": [delay(1.5), delay(1.5)]}, "lasting faults"),
        ({"faults": [delay(1.5), delay(1.5, **{"from": "90%"})]}, "lasting faults"),
        ({"faults": [delay(1.5, jitter=1)]}, "lasting faults"),
        ({"faults": [delay(1.8), {"kind": "link", "profile": "satellite"}]}, "lasting faults"),
        ({"faults": [delay(1.5), {"kind": "bandwidth", "rate": 2000}]}, "cannot fit the deadline"),
        ({"faults": [{"kind": "duplicate"}, {"kind": "bandwidth", "rate": 1000}]}, "cannot fit the deadline"),
        ({"faults": [delay(31, until="50%")], "timing.pace": 1}, "lasting faults"),
        ({"faults": [CUT | {"until": "90%"}, STOP]}, "lasting faults"),
        ({"faults": [CUT | {"until": "50%"}, STOP]}, "lasting faults"),
        ({"faults": [{"kind": "partition", "groups": [[0, 1, 2]], "until": "90%"}, STOP]}, "lasting faults"),
        ({"faults": [{"kind": "kill", "node": "controller", "at": "50%"}]}, "killed for good"),
        ({"faults": [{"kind": "stop", "at": 0}]}, "before its first step"),
        ({"faults": DEATHS}, "lasting faults"),
        ({"faults": [LONG_PAUSE], "timing.pace": 1}, "can be back"),
    ],
)
def test_agreement_is_not_promised(settings, words):
    found = check(BASE, settings=settings)
    assert not found.guaranteed and words in said(found)
    assert words in " ".join(warnings(make_plan(load(BASE, settings))))


@pytest.mark.parametrize(
    "settings",
    [
        {"sampling": {"walk": 1000, "greedy": 0.9}},
        {"faults": [delay(0.9), delay(0.9)]},
        {"faults": [delay(1.5, until="50%"), delay(1.5, **{"from": "50%"})]},
        {"faults": [delay(1.5, links=[[0, 1]]), delay(1.5, links=[[1, 0]])]},
        {"faults": [{"kind": "bandwidth", "rate": 1000}]},
        {"faults": [delay(20, until="50%")], "timing.pace": 1},
        {"faults": [CUT | {"until": "40%"}, STOP]},
        {"faults": [CUT | {"from": "50%"}, STOP]},
        {"faults": [*DEATHS, {"kind": "kill", "node": "controller", "at": "70%"}, STOP]},
        {"faults": [{"kind": "kill", "node": "controller", "at": "50%", "restart_after": 1}]},
        {"faults": [LONG_PAUSE], "timing.pace": 10},
    ],
)
def test_agreement_is_still_promised(settings):
    assert check(BASE, settings=settings).reasons == []


@pytest.mark.parametrize(("mode", "agrees"), [("patient", True), ("wary", False)])
def test_wary_nodes_leave_a_slow_bridge_behind_and_the_check_knows(tmp_path, mode, agrees):
    changes = {
        "graph": {"edges": [[0, 1], [1, 2], [2, 3]]},
        "defence": {"f": 0},
        "sampling": {"sweeps": 400},
        "faults": [delay(1.2, links=[[1, 2], [2, 1]])],
        "timing": {"mode": mode},
    }
    found = check(tiny(**changes))
    assert found.guaranteed == agrees
    assert ('count as cut: "2" → "1" and "1" → "2"' in str(found)) != agrees
    disagreement = simulated(tmp_path, **changes).curves["disagreement"]
    assert (disagreement[-1] < disagreement[1] / 2) == agrees
    assert check(tiny(**changes | {"faults": [delay(1.2)]})).guaranteed


def test_a_long_absence_without_a_pace_gets_a_note():
    assert 'go on without "0"' in " ".join(check(BASE, settings={"faults": [LONG_PAUSE]}).notes)


@pytest.mark.parametrize(("seconds", "is_noted"), [(1.9, False), (2.1, True)])
def test_a_passing_delay_beyond_the_deadline_gets_a_note_without_a_pace(seconds, is_noted):
    found = check(tiny(faults=[delay(seconds, until="40%")], timing={"deadline": 2}))
    assert found.guaranteed
    assert ("only a pace can ensure" in " ".join(found.notes)) == is_noted


@pytest.mark.parametrize("kind", ["adaptive-clip", "trim"])
@pytest.mark.parametrize(("f", "agrees"), [(0, True), (1, False)])
def test_no_agreement_is_promised_where_only_the_guard_pulls_along_a_chain(tmp_path, kind, f, agrees):
    changes = {
        "graph": {"edges": [[0, 1], [1, 0], [1, 2], [2, 1], [3, 2]], "directed": True},
        "defence": {"kind": kind, "f": f, "guard": 0},
        "discount": 0.2,
        "sampling": {"sweeps": 2000},
    }
    found = check(tiny(**changes))
    assert found.guaranteed == agrees
    assert ("Lower `f` to 0, or let each node hear at least 3." in str(found)) != agrees
    assert (simulated(tmp_path, **changes).disagreement < 0.1) == agrees


def test_a_walk_that_leaves_its_first_state_for_good_never_agrees_on_it(tmp_path):
    transitions = np.zeros((2, 1, 2))
    transitions[:, 0, 1] = 1
    world = {"P": transitions, "cost": np.ones((2, 1)), "axes": ["state", "action", "next_state"], "start": 0}

    def disagreement(steps, **keys):
        return simulated(
            tmp_path / f"{steps}{keys}", world=world | keys, sampling={"walk": steps}
        ).disagreement

    assert 'can leave "0" for good' in said(check(tiny(world=world, sampling={"walk": 99})))
    assert disagreement(400) == disagreement(100) > 0
    assert check(tiny(world=world | {"horizon": 5}, sampling={"walk": 99})).guaranteed
    assert disagreement(400, horizon=5) < disagreement(100, horizon=5)
    assert check(tiny(world={"gymnasium": "FrozenLake-v1", "horizon": 0}, sampling={"walk": 99})).guaranteed


def test_a_run_that_stops_waits_for_the_nodes_that_are_regular_then(tmp_path):
    faults = [{"kind": "kill", "node": node, "at": 30} for node in range(5)] + [{"kind": "stop", "at": 20}]
    assert replayed(simulated(tmp_path, faults=faults).folder).regular == list("01234")


def test_a_share_of_liars_that_rounds_to_nobody_is_said(tmp_path):
    settings = {"graph.complete": 5, "liars": {"share": "10%", "attack": "constant"}}
    sentence = "`liars` places nobody: 10% of 5 nodes rounds to 0."
    assert sentence in said(base(tmp_path, settings))
    assert sentence in said(replayed(tmp_path))
    assert sentence in str(check(BASE, settings=settings))
    for liars in ({"share": "20%"}, {"share": 0}, {"count": 0}):
        assert "nobody" not in str(check(BASE, settings=settings | {"liars": liars | {"attack": "split"}}))


def test_liars_are_placed_beside_swaps_that_never_overlap(tmp_path):
    found = check(CASES / "mobile.yaml")
    assert found.guaranteed and len(found.liars) == 3
    replayed(simulate(CASES / "mobile.yaml", out=tmp_path, report=False).folder)
    with pytest.raises(InputError, match="no place was found"):
        check(CASES / "mobile.yaml", settings={"faults.1.at": 7})


def test_liars_may_take_all_free_nodes_only_if_some_node_is_regular_at_each_moment():
    def with_swaps(second_from):
        swaps = [
            {"kind": "swap", "node": 0, "at": 0, "until": 9},
            {"kind": "swap", "node": 1, "at": second_from},
        ]
        faults = [swap | {"attack": "split"} for swap in swaps]
        liars = {"count": 1, "attack": "split"}
        return check(tiny(graph={"complete": 3}, defence={"f": 2}, faults=faults, liars=liars))

    assert with_swaps(second_from=9).liars == ["0", "1", "2"]
    with pytest.raises(InputError, match="leave no regular node"):
        with_swaps(second_from=8)


def test_liars_are_placed_in_a_schedule_whose_graphs_never_hold_together():
    def ring(order):
        return {"edges": list(zip(order, order[1:] + order[:1], strict=True)), "directed": True}

    # Each node hears one node at a time, and over the whole schedule all the others.
    graph = {"schedule": [ring("abcd"), ring("adcb"), ring("acbd"), ring("abdc"), ring("acdb")], "every": 2}
    found = check(tiny(graph=graph, liars={"count": 3, "attack": "split"}))
    assert found.f_local and len(found.liars) == 3


def test_a_duty_in_step_with_the_exchanges_keeps_its_bits_and_is_said(tmp_path):
    settings = {"exchange.every": 4, "defence": "none"}
    on_duty = settings | {"nodes.6.attack": {"kind": "constant", "duty": {"lie": 1, "of": 4}}}
    result = base(tmp_path / "duty", on_duty)
    assert (
        result.q.tobytes() == base(tmp_path / "always", settings | {"nodes.6.attack": "constant"}).q.tobytes()
    )
    assert "it lies in every exchange" in said(result)
    assert "it lies in every exchange" in str(check(BASE, settings=on_duty))


@pytest.mark.parametrize("every", range(1, 7))
def test_the_note_on_a_duty_counts_its_exchanges_right(every):
    for lie, of in ((1, 4), (2, 4), (3, 4), (1, 5), (2, 6), (3, 3)):
        attack = {"kind": "constant", "duty": {"lie": lie, "of": of}}
        notes = " ".join(
            warnings(make_plan(load(tiny(exchange={"every": every}, nodes={4: {"attack": attack}}))))
        )
        phases = {exchange * every % of for exchange in range(of)}
        lies = sum(phase < lie for phase in phases)
        if lies * of == lie * len(phases):
            assert "duty" not in notes
        elif lies == len(phases):
            assert "in every exchange" in notes
        else:
            assert f"in {lies} of {len(phases)} exchanges" in notes


def test_a_graph_on_which_no_exchange_falls_is_said():
    graph = {"schedule": [{"complete": 5}, {"complete": 5}], "every": 1}
    assert "on its graph 2." in str(check(tiny(graph=graph, exchange={"every": 2})))
    assert "into step" not in str(check(tiny(graph=graph, exchange={"every": 3})))


@pytest.mark.parametrize("sampling", [{"sweeps": 400}, {"walk": 400}])
@pytest.mark.parametrize("every", [1, 2, 5])
def test_being_alone_is_counted_in_exchanges(tmp_path, sampling, every):
    def lines(rate):
        settings = {"sampling": sampling, "exchange.every": every, "faults": [{"kind": "drop", "rate": rate}]}
        return said(base(tmp_path / str(rate), settings))

    assert "heard nobody in more than half of the rounds" in lines(0.95)
    assert "heard nobody" not in lines(0.75)


@pytest.mark.parametrize("defence", ["trim", "screen", {"kind": "none", "guard": 1}])
def test_consensus_alone_keeps_two_cliques_apart(tmp_path, defence):
    result = simulate(CASES / "consensus.yaml", out=tmp_path, settings={"defence": defence}, report=False)
    assert result.disagreement == 1
    replayed(tmp_path)


def test_consensus_alone_agrees_on_a_robust_graph(tmp_path):
    changes = {"step_size": {"innovation": 0}, "initial": {"uniform": [0, 1]}}
    found = check(tiny(**changes))
    assert found.guaranteed and found.certified == {} and "learn nothing" in " ".join(found.advice)
    assert simulated(tmp_path, **changes).disagreement < 1e-6


@pytest.mark.parametrize("sampling", [{"sweeps": 40}, {"walk": 40}])
def test_the_as_run_file_of_an_interrupted_run_ends_where_the_run_did(tmp_path, sampling):
    folder = simulated(tmp_path / "run", sampling=sampling, faults=[{"kind": "drop"}]).folder

    def keep_two(_, written):
        del written[2:]

    for snapshots in folder.glob("nodes/*/snapshots.1"):
        rewrite(snapshots, keep_two)
    account = folder / "controller/account.json"
    account.write_text(json.dumps(json.loads(account.read_bytes()) | {"ending": None, "over": False}))
    (folder / "q.npz").unlink()
    interrupted = judge(folder)
    assert yaml.safe_load((folder / "as-run.yaml").read_text())["faults"][-1]["at"] == 20
    again = simulate(folder / "as-run.yaml", out=tmp_path / "again", report=False)
    assert (again.steps, again.q.tobytes()) == (interrupted.steps, interrupted.q.tobytes())
