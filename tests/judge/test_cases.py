"""Runs whose verdict was once wrong, each of which stands for a kind of fault."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.by_hand import rqd
from support.lab import replayed, simulated, tiny

from rqd_controller import check, run, simulate
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.judge.judge import judge

CASES = Path(__file__).with_name("cases")


def case(name, folder, runner=simulate, **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return runner(CASES / f"{name}.yaml", out=folder, settings=settings, report=False)


def said(result):
    return " ".join(result.reasons)


@pytest.mark.parametrize("initial", [0, [[0, 0, 1e12], [0, 0, 0], [0, 0, 0]]])
def test_a_forbidden_action_hides_no_breach(tmp_path, initial):
    assert case("hidden-breach", tmp_path, initial=initial).envelope_breach > 10
    assert judge(tmp_path, replay=True).verdict == "fail"


def test_a_dear_state_that_is_never_reached_hides_no_loss(tmp_path):
    result = case("hidden-loss", tmp_path)
    assert (result.verdict, result.policy_loss) == ("fail", pytest.approx(200))
    assert result.optimal.tolist() == [[False, True], [True, True]]
    assert check(CASES / "hidden-loss.yaml").certified == {"ok": "cheap"}


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e12, 1e60])
def test_no_figure_depends_on_the_unit_of_cost(tmp_path, scale):
    def figures(unit):
        table = np.random.default_rng(1).normal(size=(3, 2)) * unit
        costs, start = {"table": table.tolist(), "spread": unit / 2}, (-100 * table).tolist()
        result = simulated(tmp_path / str(unit), costs=costs, initial=start, sampling={"sweeps": 4})
        assert result.verdict == "pass"
        return result.policy_loss / unit, result.bias / unit, result.optimal.tolist()

    (loss, bias, optimal), usual = figures(scale), figures(1)
    assert loss > 0 and (loss, bias) == pytest.approx(usual[:2]) and optimal == usual[2]


def test_a_huge_cost_does_not_blur_the_target_elsewhere(tmp_path):
    def target(forbidden):
        table = np.c_[np.random.default_rng(2).random((12, 2)), np.full(12, forbidden)]
        world = {"random": {"states": 12, "actions": 3}}
        return simulated(tmp_path / str(forbidden), world=world, costs={"table": table.tolist()}).target[
            :, :2
        ]

    np.testing.assert_allclose(target(1e90), target(100), rtol=1e-12)


def test_dead_sensors_measure_nothing(tmp_path):
    result = case("dead-sensors", tmp_path, run, sampling__walk=10)
    assert result.verdict == "inconclusive" and "Nothing was measured" in said(result)
    assert result.policy_loss is result.disagreement is None


def test_three_steps_estimate_no_world(tmp_path):
    result = case("blackjack-3-steps", tmp_path)
    assert (result.verdict, result.policy_loss) == ("inconclusive", None)
    assert "reached 3 of 704 states" in said(result)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("five-of-six-dead", ["5 of the 6 regular nodes died", "missed 83%"]),
        ("never-heard", ["No regular node heard anybody", "missed all"]),
        ("delay", ["No `expect` is set"]),
    ],
)
def test_the_verdicts_own_lines_say_what_went_wrong(tmp_path, name, words):
    result = case(name, tmp_path, sampling__sweeps=300)
    assert [word for word in words if word not in said(result)] == []


def test_a_delay_of_2_ms_holds_a_frame_for_that_long(tmp_path):
    assert [node["waited"] for node in case("delay", tmp_path).nodes.values()] == pytest.approx(
        [0.3] * 2, 0.02
    )


@pytest.mark.parametrize("delay", ["5ms", "500ms"])
def test_patient_nodes_that_still_advance_are_waited_for(tmp_path, delay):
    assert case("slow-pair", tmp_path, faults__0__delay=delay).verdict == "pass"


@pytest.mark.slow
def test_the_same_on_daemons(tmp_path):
    settings = {
        "faults__0__delay": "40ms",
        "sampling__sweeps": 100,
        "timing": {"finish": 0.5, "deadline": 30},
    }
    assert case("slow-pair", tmp_path, run, **settings).verdict == "pass"


def test_a_node_that_has_finished_stays_until_its_last_frames_are_out(tmp_path):
    late = [{"kind": "delay", "delay": "1.2s", "links": [[4, 3]], "from": 99}]
    timing = {"finish": 0.5, "deadline": 30}
    result = case("slow-pair", tmp_path, run, faults=late, sampling__sweeps=100, timing=timing)
    assert result.verdict == "pass" and result.nodes["3"]["missed"] == 0


def test_a_run_that_timing_finish_ends_says_so(tmp_path):
    result = case("slow-pair", tmp_path, faults__0__delay="500ms", timing={"mode": "wary", "deadline": 600})
    assert result.verdict == "inconclusive" and "`timing.finish`" in said(result)


@pytest.mark.slow
def test_duplicates_stall_nobody(tmp_path):
    real, model = (case("stall", tmp_path / r.__name__, r, timing__deadline=60) for r in (run, simulate))
    assert real.q.tobytes() == model.q.tobytes()
    assert sum(node["missed"] for node in real.nodes.values()) == 483
    assert not any("deadline" in log.read_text() for log in real.folder.glob("nodes/*/log"))


@pytest.mark.parametrize("attack", ["impostor", "flood", "garbage"])
def test_no_attack_crosses_a_partition(tmp_path, attack):
    faults = [{"kind": "partition", "groups": [[3]]}, {"kind": "delay", "delay": "50ms"}]
    result = case("impostor", tmp_path, nodes__3__attack=attack, faults=faults)
    assert [result.nodes[name]["missed_from"] for name in result.regular] == [{"3": 30}] * 3
    assert np.abs(result.q).max() < 100


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 7))])
def test_mixed_link_faults_give_the_same_bits_and_waits_on_sockets(tmp_path, seed):
    dice = np.random.default_rng(seed)
    faults = [
        {"kind": kind, "rate": dice.uniform(0.05, 0.4)}
        for kind in ("drop", "duplicate", "reorder", "corrupt")
    ]
    faults.append({"kind": "delay", "delay": (delay := dice.uniform(0.02, 0.04)), "jitter": 0.005})
    experiment = tiny(seed=seed, faults=faults, graph={"complete": 4}, timing={"deadline": 60})
    real, model = (
        runner(experiment, out=tmp_path / runner.__name__, report=False) for runner in (run, simulate)
    )
    assert real.q.tobytes() == model.q.tobytes()
    for name, node in model.nodes.items():
        assert 40 * delay < node["waited"] < 40 * (delay + 0.007)
        # A loaded machine can only add to a wait, or spend it on computing.
        assert real.nodes[name]["waited"] > 0.7 * node["waited"]


MISBEHAVIOUR = [
    ("simulate", "defence", "exit"),
    ("simulate", "nodes.4.attack", "exit"),
    ("run", "defence", "exit-255"),
    *(pytest.param(command, "defence", "hang", marks=pytest.mark.slow) for command in ("run", "simulate")),
]


@pytest.mark.slow
@pytest.mark.parametrize(("command", "key", "how"), MISBEHAVIOUR)
def test_a_plug_in_that_exits_or_hangs_is_named(tmp_path, command, key, how):
    plug_in = {"python": f"plug:{key.split('.')[-1]}", "options": {"how": how}}
    done = rqd(command, CASES / "plug.yaml", "--out", tmp_path, "--set", f"{key}={json.dumps(plug_in)}")
    assert (done.returncode, plug_in["python"] in done.stderr, "Traceback" in done.stderr) == (2, True, False)


def test_the_baselines_are_what_they_claim_to_be(tmp_path):
    world, short = {"random": {"states": 6, "actions": 3}}, {"sweeps": 15}
    together = simulated(tmp_path / "together", world=world, sampling=short)
    apart = simulated(tmp_path / "apart", world=world, sampling=short, faults=[{"kind": "drop", "rate": 1}])
    assert together.policy_loss_isolated == apart.policy_loss > 0
    mean = np.mean(list(RunFolder(together.folder).plan().costs.values()), axis=0).tolist()
    central = simulated(tmp_path / "central", world=world, sampling=short, costs={"table": mean})
    assert together.bias == pytest.approx(np.abs(together.q.mean(axis=0) - central.q[0]).max())
    assert together.policy_loss_centralised == pytest.approx(central.policy_loss)
    assert simulated(tmp_path / "limited", expect={"bias": 1e-6}).verdict == "fail"


@pytest.mark.slow
def test_the_quickstart_passes_on_twenty_seeds_and_fails_if_nobody_talks(tmp_path):
    for seed in range(1, 21):
        result = simulate(out=tmp_path / str(seed), settings={"seed": seed}, report=False)
        assert result.verdict == "pass" and result.policy_loss_isolated > result.expect["policy_loss"]


def test_an_edited_plug_in_and_its_helper_run_as_they_are_saved(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from knob import GAIN\nmake = lambda: lambda own, heard: GAIN * sum(heard - own)"
    )
    (tmp_path / "net.json").write_text(json.dumps(tiny(defence={"python": "mine:make"})))
    tables = []
    for gain in (0, 1):
        (tmp_path / "knob.py").write_text(f"GAIN = {gain}")
        tables.append(simulate(tmp_path / "net.json", out=tmp_path / str(gain), report=False).q)
    assert not np.array_equal(*tables)
    (tmp_path / "knob.py").unlink()
    for gain in (0, 1):
        replayed(tmp_path / str(gain))
