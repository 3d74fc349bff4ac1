"""An honest node with unusual costs, or behind a slow link, is not taken for a liar without a warning."""

import re
from pathlib import Path

import pytest

from rqd_controller import check, load, simulate

CASES = Path(__file__).with_name("cases")


def simulated(folder, case, settings):
    return simulate(load(CASES / case, settings), out=folder, report=False)


def accusers(result):
    return {name: len(node["suspected_by"]) for name, node in result.nodes.items() if node["suspected_by"]}


@pytest.mark.parametrize("seed", range(3))
def test_the_nodes_with_the_lowest_and_the_highest_costs_are_no_suspects(tmp_path, seed):
    assert accusers(simulated(tmp_path, "odd-one.yaml", {"seed": seed})) == {}


@pytest.mark.parametrize("attack", ["constant", "split", "noise"])
def test_a_blatant_liar_among_them_is_named_by_all(tmp_path, attack):
    assert accusers(simulated(tmp_path, "odd-one.yaml", {"nodes.4.attack": attack})) == {"4": 4}


def test_a_guard_counts_towards_the_liars_that_can_be_named(tmp_path):
    settings = {
        "graph.complete": 9,
        "defence": {"kind": "clip", "radius": 1, "guard": 2},
        "nodes.7.attack": "constant",
        "nodes.8.attack": "constant",
    }
    assert accusers(simulated(tmp_path, "odd-one.yaml", settings)) == {"7": 7, "8": 7}


def test_suspicion_outlives_a_restart(tmp_path):
    def delay(name, faults):
        settings = {"nodes.4.attack": "constant", "faults": faults, "timing": {"pace": 1, "checkpoint": 5}}
        result = simulated(tmp_path / name, "odd-one.yaml", settings | {"record.snapshots": 1})
        return result.nodes["0"]["restarts"], result.detection["delay"]

    _, undisturbed = delay("calm", [])
    assert delay("killed", [{"kind": "kill", "node": 0, "at": 300, "restart_after": 0.1}]) == (1, undisturbed)


def warning(settings):
    advice = check(load(CASES / "far-link.yaml", settings)).advice
    return next((line for line in advice if "nearly all frames may be lost" in line), None)


@pytest.mark.slow
def test_check_says_what_a_far_link_loses_and_both_remedies_work(tmp_path):
    def missed(name, settings):
        return simulated(tmp_path / name, "far-link.yaml", settings).nodes["1"]["missed"]

    said = warning({})
    assert '"0" → "1"' in said and missed("as written", {}) > 270
    pace = re.search(r"a pace of at least (\d+ms), or `timing.mode: patient`", said)[1]
    for key, value in {"timing.pace": pace, "timing.mode": "patient"}.items():
        assert (warning({key: value}), missed(key, {key: value})) == (None, 0)


def test_check_also_warns_of_a_delay_that_ends_before_the_run():
    fault = {"kind": "link", "profile": "satellite", "links": [[0, 1]], "from": 50, "until": 200}
    assert '"0" → "1"' in warning({"faults": [fault]})
