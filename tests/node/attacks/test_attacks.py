"""What each attack says, and that the nodes withstand it on real sockets."""

from pathlib import Path

import numpy as np
import pytest
from support.lab import replayed, simulated, tiny

from rqd_controller import load, run, simulate
from rqd_controller.experiment.planner import make_plan
from rqd_controller.judge.judge import judge
from rqd_node.attacks import ATTACKS
from rqd_node.protocol.liar import Liar

LAB = Path(__file__).parents[3] / "configs/lab"
KINDS = [kind for kind in ATTACKS if kind != "python"]
SHORT = {"sampling.sweeps": 150, "expect": {"disagreement": 0.03}, "record.snapshots": 5}
# No honest node is given up on, however loaded the machine is.
UNHURRIED = {"timing.deadline": 120, "timing.start": 120}
REFUSED = {
    "flood": {"duplicate", "late"},
    "impostor": {"duplicate", "late"},
    "garbage": {"non_finite", "wrong_size", "future", "malformed", "late"},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_quickstarts_nodes_withstand_it_on_real_sockets(tmp_path, kind):
    outwaited = kind in ("silent", "slow")
    settings = SHORT | UNHURRIED | {"nodes.6.attack": kind} | ({"timing.deadline": 3} if outwaited else {})
    # A second connection, or a flood, needs a moment to make itself felt.
    run(out=tmp_path, settings=settings | {"timing.pace": 0.01 * (kind in REFUSED)}, report=False)
    result = replayed(tmp_path)
    assert result.nodes["6"]["attack"] == kind
    for node in map(result.nodes.get, result.regular):
        if kind == "garbage":
            assert node["rejected"].keys() >= REFUSED[kind]
        elif kind in REFUSED:
            assert node["rejected"].keys() & REFUSED[kind]
        elif outwaited:
            assert node["missed_from"]["6"] > 0
        else:
            assert (node["missed"], node["rejected"]) == (0, {})


@pytest.mark.slow
def test_a_flood_of_large_frames_does_not_fill_a_nodes_memory(tmp_path):
    flooded = tiny(
        world={"random": {"states": 500, "actions": 6}},
        graph={"complete": 2},
        nodes={1: {"attack": {"kind": "flood", "rate": 50_000}}},
        sampling={"sweeps": 12},
        # The flood crowds out the liar's own next frame, so the victim may wait a deadline in any round.
        timing={"pace": "100ms", "deadline": "1s", "finish": 120},
        faults=[{"kind": "pause", "node": 0, "at": 6, "resume_after": "1s"}],
    )
    victim = run(flooded, out=tmp_path, report=False).nodes["0"]
    assert victim["finished"] and victim["rejected"]
    assert victim["peak_rss_mb"] < 100


def test_an_impostor_counts_once(tmp_path):
    told = [simulated(tmp_path / kind, nodes={4: {"attack": kind}}) for kind in ("impostor", "constant")]
    assert np.array_equal(told[0].q, told[1].q)


@pytest.mark.slow
def test_two_colluding_liars_beat_f_1_and_not_f_2(tmp_path):
    beaten = simulate(LAB / "two-liars.yaml", out=tmp_path / "7", settings=SHORT, report=False)
    assert beaten.verdict == "fail" and beaten.envelope_breach > 0
    settings = SHORT | UNHURRIED | {"graph.complete": 9, "defence.f": 2}
    run(LAB / "two-liars.yaml", out=tmp_path / "9", settings=settings, report=False)
    result = replayed(tmp_path / "9")
    assert [result.nodes[name]["missed"] for name in result.regular] == [0] * 7


HONEST = {"0": [1.0, 8.0], "1": [2.0, 4.0], "2": [3.0, 0.0]}
SAID = [
    ("constant", {"value": 7}, [[7, 7]] * 3),
    ("constant", {"value": [[1, 2], [3, 4], [5, 6]]}, [[2, 5]] * 3),
    ("split", {"value": 9}, [[9, 9], [9, 9], [-9, -9]]),
    ("sign-flip", {"scale": 2}, [[-20, -40]] * 3),
    ("policy", {"action": 1, "margin": 5}, [[5, 25]] * 3),
    ("edge", {}, [[3, 8]] * 3),
    ("edge", {"side": "low"}, [[1, 0]] * 3),
    ("alie", {"z": 2}, [[2 + 2 * np.std([1, 2, 3]), 4 + 2 * np.std([8, 4, 0])]] * 3),
    ("dissensus", {}, [[-2, 20], [2, 4], [6, -12]]),
    ("silent", {}, []),
]


def said(attack, round_=0):
    """To three neighbours, about the pairs (0, 1) and (2, 0)."""
    config = make_plan(load(tiny(graph={"complete": 4}, nodes={3: {"attack": attack}}))).nodes["3"]
    honest = {name: np.array(values) for name, values in HONEST.items()}
    told = Liar(config, attack).tell(
        round_, np.array([1, 4]), np.array([10.0, 20.0]), honest, tuple(honest), {}
    )
    return [values.tolist() for values in told.values()]


@pytest.mark.parametrize(("kind", "settings", "expected"), SAID, ids=[kind for kind, *_ in SAID])
def test_what_it_says(kind, settings, expected):
    np.testing.assert_allclose(said({"kind": kind, **settings}), expected)


def test_noise_differs_by_neighbour_and_round_and_repeats():
    first, again, second = (said({"kind": "noise"}, round_) for round_ in (0, 0, 1))
    assert first == again and len(np.unique([first, second])) == 12


def test_a_false_cost_steers_plain_qd_learning_to_its_goal(tmp_path):
    nodes = {4: {"attack": {"kind": "false-cost", "goal": 3}}}
    result = simulated(tmp_path, nodes=nodes, defence="none", discount=0.5, sampling={"sweeps": 1000})
    np.testing.assert_allclose(result.q, 3 / (1 - 0.5), rtol=0.02)


@pytest.mark.parametrize(("omniscient", "highest"), [(False, 0), (True, 50)])
def test_an_omniscient_liar_hears_beyond_its_neighbours(tmp_path, omniscient, highest):
    nodes = {0: {"initial": 50}, 2: {"attack": {"kind": "edge", "omniscient": omniscient}}}
    result = simulated(tmp_path, graph={"edges": [[0, 1], [1, 2]]}, nodes=nodes, sampling={"sweeps": 1})
    np.testing.assert_allclose(result.curves["told"][-1], [[highest] * 3])


def test_a_swapped_node_counts_until_it_turns_and_is_heard_throughout(tmp_path):
    faults = [{"kind": "swap", "node": 4, "at": "50%", "attack": "alie"}]
    run(tiny(faults=faults), out=tmp_path / "real", settings=UNHURRIED, report=False)
    result = replayed(tmp_path / "real")
    assert (result.nodes["4"]["swapped_at"], result.regular) == (20, list("0123"))
    assert np.array_equal(result.q, simulated(tmp_path / "simulated", faults=faults).q)


def test_a_users_own_attack_runs_on_daemons_and_replays(tmp_path):
    settings = SHORT | UNHURRIED | {"sampling.sweeps": 20, "expect": {}}
    run(LAB / "own-attack.yaml", out=tmp_path, settings=settings, report=False)
    result = replayed(tmp_path)
    assert result.nodes["0"]["missed"] == 0
    assert len(np.unique(result.curves["told"][-1], axis=0)) == 6


def own(folder, body, **changes):
    (folder / "mine.py").write_text(f"import random\n\ndef make():\n    return lambda view, name: {body}\n")
    experiment = tiny(nodes={4: {"attack": {"python": "mine:make"}}}, **changes)
    (folder / "net.yaml").write_text(str(experiment))
    return simulate(folder / "net.yaml", out=folder / "run", report=False)


@pytest.mark.parametrize("body", ["1 / 0", "[1, 2]", "'high'"])
def test_a_users_attack_that_fails_is_named(tmp_path, body):
    with pytest.raises(ValueError, match='the attack "mine:make" failed'):
        own(tmp_path, body)


@pytest.mark.parametrize(("frames", "status"), [(False, "impossible"), (True, "exact")])
def test_one_that_does_not_repeat_itself_replays_from_recorded_frames(tmp_path, frames, status):
    own(tmp_path, "random.random()", record={"frames": frames})
    result = judge(tmp_path / "run", replay=True)
    assert (result.verdict, result.replay["status"]) == ("pass", status)
    assert frames or "record: {frames: true}" in result.replay["detail"]
