"""Who sets the pace. All times are the simulator's, in which an undisturbed round takes one hop."""

import pytest
from support.lab import misses, simulated

from rqd_controller.runners.simulator import HOP

DEADLINE, ROUNDS = 20 * HOP, 400
# "0" hears the culprit "3". "1" and "2" wait for "0", and may give up on it.
TAIL = {"edges": [[0, 1], [1, 2], [2, 0], [3, 0]], "directed": False}
GRAPHS = {"complete": {"complete": 4}, "tail": TAIL}
on_each_graph = pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
in_each_mode = pytest.mark.parametrize("mode", ["patient", "wary"])


def timed(folder, mode, graph=GRAPHS["complete"], rounds=ROUNDS, block=10, **changes):
    timing = {"mode": mode, "deadline": DEADLINE, "checkpoint": DEADLINE}
    result = simulated(
        folder, graph=graph, sampling={"sweeps": rounds, "block": block}, timing=timing, **changes
    )
    assert result.verdict == "pass", result.reasons
    return result


def deadlines_lost(result):
    return (result.curves["seconds"][-1] - result.rounds * HOP) / DEADLINE


def speed(result):
    return result.rounds * HOP / result.curves["seconds"][-1]


def last_miss(result):
    return max((rounds[-1] for rounds in misses(result.folder).values() if rounds), default=-1)


def liar(kind, **settings):
    return {"nodes": {3: {"attack": {"kind": kind, **settings}}}}


@in_each_mode
@on_each_graph
@pytest.mark.parametrize(
    "culprit", [{"faults": [{"kind": "kill", "node": 3, "at": 50}]}, liar("silent")], ids=["dead", "silent"]
)
def test_an_absent_neighbour_costs_one_deadline_and_not_one_in_each_round(tmp_path, mode, graph, culprit):
    result = timed(tmp_path, mode, graph, **culprit)
    assert 0.5 < deadlines_lost(result) < 1.5
    assert last_miss(result) < 60


@on_each_graph
@pytest.mark.parametrize("share", [0.2, 0.9])
def test_in_wary_mode_a_slow_liar_does_not_set_the_pace(tmp_path, graph, share):
    result = timed(tmp_path, "wary", graph, **liar("slow", share=share))
    assert speed(result) > 0.7
    assert last_miss(result) < ROUNDS / 4


def test_nor_when_its_victims_are_out_of_phase(tmp_path):
    """While one of them waits for it, the others wait for that one, and must not forgive it meanwhile."""
    changes = {
        "graph": {"complete": 7},
        "sampling": {"sweeps": 60},
        "timing": {"mode": "wary", "deadline": 1},
        "faults": [{"kind": "delay", "delay": 3 * HOP, "jitter": 3 * HOP}],
    }
    assert simulated(tmp_path, **changes, **liar("slow")).curves["seconds"][-1] < 3


def test_in_patient_mode_it_does(tmp_path):
    assert speed(timed(tmp_path, "patient", rounds=40, **liar("slow"))) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("block", [1, 2, 3])
def test_nor_does_one_that_only_reports_late(tmp_path, block):
    """Nobody hears it, so it can hold up the controller alone."""
    unheard = {"edges": [[0, 1], [1, 2], [2, 0], [0, 3]], "directed": True}
    assert speed(timed(tmp_path, "wary", unheard, block=block, **liar("slow"))) > 0.7


def test_a_flood_is_counted_and_costs_no_round(tmp_path):
    result = timed(tmp_path, "wary", rounds=100, **liar("flood", rate=20_000))
    assert deadlines_lost(result) < 0.1 and last_miss(result) == -1
    assert sum(result.nodes["0"]["rejected"].values()) > 1000


@in_each_mode
def test_a_node_that_waits_for_a_liar_is_given_up_on_and_then_rejoined(tmp_path, mode):
    # "0" waits a whole deadline for "3", and then its frame takes longer than the one before did.
    faults = [{"kind": "delay", "delay": DEADLINE / 2, "links": [[0, 1], [0, 2]], "from": 53, "until": 55}]
    faults += [{"kind": "swap", "node": 3, "at": 52, "attack": "silent"}]
    result = timed(tmp_path, mode, TAIL, faults=faults)
    assert misses(tmp_path)["0", "1"]
    assert last_miss(result) < 150


@pytest.mark.slow
@in_each_mode
@on_each_graph
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "kill", "node": 0, "at": 50, "restart_after": 4 * DEADLINE},
        {"kind": "pause", "node": 0, "at": 50, "resume_after": 4 * DEADLINE},
        {"kind": "delay", "delay": 1.2 * DEADLINE, "jitter": DEADLINE, "from": 50, "until": 60},
        {"kind": "delay", "delay": 3 * DEADLINE, "links": [[0, 1]], "from": 50, "until": 80},
    ],
    ids=["kill", "pause", "jitter", "one late link"],
)
def test_once_a_fault_ends_honest_neighbours_stop_missing_each_other(tmp_path, mode, graph, fault):
    assert 50 <= last_miss(timed(tmp_path, mode, graph, faults=[fault])) < ROUNDS * 3 / 4


@pytest.mark.parametrize(
    ("mode", "far_side"), [("patient", [[3, 4]]), ("wary", [[3, 4]]), ("patient", [[4, 0], [5, 0], [6, 0]])]
)
def test_nodes_that_ran_ahead_while_cut_off_fall_into_step(tmp_path, mode, far_side):
    faults = [{"kind": "kill", "node": 0, "at": 50, "restart_after": 4 * DEADLINE}]
    result = timed(tmp_path, mode, {"edges": TAIL["edges"] + far_side}, faults=faults)
    assert last_miss(result) < ROUNDS * 3 / 4


@in_each_mode
def test_a_node_that_is_behind_catches_up_without_waiting(tmp_path, mode):
    result = timed(tmp_path, mode, faults=[{"kind": "kill", "node": 0, "at": 50, "restart_after": 0.2}])
    assert result.nodes["0"]["rounds_alone"] > 150
    assert deadlines_lost(result) < 2 and last_miss(result) < 260


def test_a_node_that_is_back_within_the_deadline_is_missed_by_nobody(tmp_path):
    timed(tmp_path, "patient", faults=[{"kind": "kill", "node": 0, "at": 50, "restart_after": HOP}])
    assert not misses(tmp_path)["0", "1"]


def test_scripted_losses_run_at_full_speed(tmp_path):
    result = timed(tmp_path, "patient", rounds=100, faults=[{"kind": "drop", "rate": 0.5}])
    assert deadlines_lost(result) < 0.1 < last_miss(result)


@pytest.mark.parametrize("omniscient", [False, True])
def test_liars_wait_for_honest_values_but_never_for_each_other(tmp_path, omniscient):
    attacks = [{"kind": kind, "omniscient": omniscient} for kind in ("edge", "alie", "dissensus")]
    result = timed(
        tmp_path,
        "patient",
        {"complete": 6},
        rounds=60,
        defence={"f": 3},
        nodes={3: {"attack": attacks[0]}, 4: {"attack": attacks[1]}},
        faults=[{"kind": "swap", "node": 5, "at": 30, "attack": attacks[2]}],
    )
    # Listening and then speaking takes two hops.
    assert speed(result) > 0.45
    assert [result.nodes[name]["missed"] for name in "012"] == [0, 0, 0]
