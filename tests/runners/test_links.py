"""Poor links, the bytes that go over them, and exchanging less."""

from itertools import groupby

import numpy as np
import pytest
from support.lab import misses, replayed, simulated, tiny

from rqd_controller import check, run, simulate
from rqd_controller.schema.faults.links import PROFILES
from rqd_node.errors import InputError

PAIR = {"graph": {"complete": 2}, "defence": "none"}
TAXI = {"world": {"gymnasium": "Taxi-v4"}, "sampling": {"sweeps": 20}, "graph": {"complete": 5}}


def test_frames_queue_for_a_narrow_link(tmp_path):
    result = simulated(tmp_path, faults=[{"kind": "bandwidth", "rate": "8kbit/s"}], **PAIR)
    # Six values, rqd's heading, CURVE and ZeroMQ, and TCP's headers; and a millisecond on the way.
    assert result.nodes["0"]["waited"] == pytest.approx(40 * ((48 + 16 + 35 + 66) / 1000 + 0.001), rel=0.01)


@pytest.mark.parametrize("block", [3, 100])
def test_losses_come_in_bursts_of_the_mean_length_whatever_the_blocks(tmp_path, block):
    sampling = {"sweeps": 3000, "block": block}
    simulated(tmp_path, faults=[{"kind": "drop", "rate": 0.2, "burst": 8}], sampling=sampling, **PAIR)
    lost = misses(tmp_path)["0", "1"] + [4000 + at for at in misses(tmp_path)["1", "0"]]
    bursts = len(list(groupby(at - k for k, at in enumerate(lost))))
    assert (len(lost) / 6000, len(lost) / bursts) == pytest.approx((0.2, 8), rel=0.25)


@pytest.mark.parametrize("profile", PROFILES)
def test_a_profile_is_its_figures(tmp_path, profile):
    figures = PROFILES[profile]
    waited = simulated(tmp_path, faults=[{"kind": "link", "profile": profile}], **PAIR).nodes["0"]["waited"]
    assert waited / 40 == pytest.approx(figures["latency"] + 165 * 8 / figures["rate"] + 0.001, rel=0.02)


def test_links_take_their_figures_from_the_graph_file(tmp_path):
    (tmp_path / "net.csv").write_text("source,target,latency,loss\na,b,30ms,0\nb,c,0,100%\n")
    changes = {"graph": {"file": str(tmp_path / "net.csv")}, "faults": [{"kind": "link", "from_graph": True}]}
    nodes = simulated(tmp_path / "run", **changes).nodes
    assert (nodes["a"]["missed"], nodes["c"]["missed"]) == (0, 40)
    assert nodes["a"]["waited"] == pytest.approx(40 * 0.031, rel=0.05)
    with pytest.raises(InputError, match="no edge has"):
        check(tiny(faults=changes["faults"]))


@pytest.mark.parametrize(
    "fault",
    [{"kind": "delay", "delay": 0.1}, {"kind": "drop", "rate": 0.3}, {"kind": "bandwidth", "rate": 9600}],
    ids=str,
)
def test_a_poor_link_to_the_controller_slows_a_run_and_loses_nothing(tmp_path, fault):
    changes = {"sampling": {"sweeps": 40, "block": 1}, "timing": {"deadline": 60}, "engine": "events"}
    clean = simulated(tmp_path / "clean", **changes)
    poor = simulated(tmp_path / "poor", faults=[fault | {"controller": True}], **changes)
    assert poor.q.tobytes() == clean.q.tobytes()
    assert poor.curves["seconds"][-1] > 20 * clean.curves["seconds"][-1]


def test_daemons_count_the_bytes_that_check_predicts(tmp_path):
    experiment = tiny(exchange={"every": 4}, timing={"deadline": 60})
    results = [runner(experiment, out=tmp_path / runner.__name__, report=False) for runner in (run, simulate)]
    assert results[0].q.tobytes() == results[1].q.tobytes()
    for node in (result.nodes["0"] for result in results):
        assert node["bytes_sent"]["neighbours"] == 40 * check(experiment).bytes["per_round"] == 10 * 4 * 99
        assert node["bytes_sent"]["controller"] > 0 and (node["missed"], node["rounds_alone"]) == (0, 0)
    replayed(tmp_path / "run")


def test_check_says_when_a_round_cannot_fit():
    def at(rate, **more):
        return check(TAXI | {"faults": [{"kind": "bandwidth", "rate": rate}]} | more)

    assert not at("250kbit/s", timing={"deadline": 0.5}).guaranteed
    assert "share one radio" in " ".join(at("250kbit/s").advice)
    assert at("10Mbit/s").guaranteed and "cannot" not in str(at("10Mbit/s"))
    assert at("10Mbit/s", timing={"pace": 10}).bytes["per_day"]["neighbours"] == 8640 * 4 * 24_058


@pytest.mark.slow
def test_a_tenth_of_the_exchanges_costs_little_against_a_blatant_liar(tmp_path):
    def go(seed, every):
        settings = {"seed": seed, "defence": "screen", "nodes.6.attack": "constant", "exchange.every": every}
        return simulate(
            out=tmp_path / f"{seed}-{every}", settings=settings | {"record.snapshots": 1}, report=False
        )

    rare = [go(seed, 10) for seed in range(1, 6)]
    assert np.mean([result.policy_loss for result in rare]) <= 0.02
    assert sum(rare[0].nodes["0"]["bytes_sent"].values()) <= 0.12 * sum(
        go(1, 1).nodes["0"]["bytes_sent"].values()
    )


def test_at_a_slow_pace_a_node_sends_the_controller_little(tmp_path):
    result = simulated(tmp_path, "events", sampling={"walk": "1h"}, timing={"pace": "10s", "mode": "wary"})
    assert result.verdict == "pass" and not any(node["missed"] for node in result.nodes.values())
    assert 24 * result.nodes["0"]["bytes_sent"]["controller"] < 2e6
