"""Plants and sensors, on real daemons."""

import re
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support.boards import await_metric, local
from support.by_hand import CONTROLLER, by_hand, small_experiment, tables, until

from rqd_controller import check, run, simulate
from rqd_controller.controller.live import logged_blocks
from rqd_controller.experiment.loader import from_mapping, load
from rqd_controller.judge.judge import judge
from rqd_node import load_policy
from rqd_node.daemon.store import read_readings
from rqd_node.errors import InputError

GREENHOUSE = Path(__file__).parents[2] / "configs/greenhouse/greenhouse.yaml"


def ring(folder, kind="Ring", mishap=None, pace="20ms", **changes):
    shutil.copy(Path(__file__).parents[1] / "support" / "rig.py", folder)
    options = {"diary": str(folder / "plant.txt"), "mishap": mishap}
    world = {"plant": f"rig:{kind}", "options": options, "states": 3, "actions": 2, "pace": pace}
    usual = {"world": world, "sampling": {"walk": "1h"}, "graph": {"complete": 2}, "defence": "none"}
    return from_mapping(small_experiment(**usual | changes), folder)


def sensor(folder, kind):
    options = {"plant": str(folder / "plant.txt")} if kind == "Counter" else {}
    return {"sensor": f"rig:{kind}", "options": {"diary": str(folder / "sensor.txt"), **options}}


def diary(folder, name="plant"):
    return (folder / f"{name}.txt").read_text().splitlines()


def steps(site):
    """As the controller logged them, in the words of the plant's diary."""
    blocks = list(logged_blocks(site.run / "controller", site.deployment.plan.controller))
    assert [block.start for block in blocks] == list(range(len(blocks)))
    return ["step {} {}".format(*divmod(int(block.pair[0]), 2)) for block in blocks]


@contextmanager
def running(folder, experiment):
    with by_hand(folder, experiment) as site:
        site.start_all()
        yield site


def test_only_a_real_run_opens_the_hardware(tmp_path):
    experiment = ring(
        tmp_path,
        "Chooser",
        pace="300ms",
        sampling={"walk": 6},
        nodes={"0": {"costs": sensor(tmp_path, "Counter")}},
    )
    check(experiment)
    with pytest.raises(InputError, match="rqd run"):
        simulate(experiment, out=tmp_path / "simulated")
    with by_hand(tmp_path, experiment):
        assert not list(tmp_path.glob("*.txt"))

    result = run(experiment, out=tmp_path / "run", report=False)
    assert result["steps"] == 6
    episode = ["reset", "step 0 1", "step 1 1", "step 2 1"]
    assert diary(tmp_path) == ["open", *episode, *episode, "close"]
    opened, *reads, closed = diary(tmp_path, "sensor")
    assert (opened, closed) == ("open", "close")
    # A loaded machine may make a step stale. Each of the others is read once, in order.
    stored = read_readings(result.folder / "nodes" / "0")
    fresh = [["read 0 1 1", "read 1 1 2", "read 2 1 0"][at % 3] for at in range(6) if stored[at] != "stale"]
    assert fresh and len(fresh) == 6 - result["nodes"]["0"]["readings_replaced"].get("stale", 0)
    remaining = iter(reads)
    assert all(read in remaining for read in fresh) and len(reads) <= 6


@pytest.mark.slow
def test_steps_go_on_being_numbered_across_restarts_and_stop_closes_the_plant(tmp_path):
    with running(tmp_path, ring(tmp_path)) as site:
        site.reach(15)
        assert site.daemons[CONTROLLER].terminate() == 0
        assert diary(tmp_path)[-1] == "close"
        for _ in range(2):
            site.daemons[CONTROLLER].kill()
            site.start(CONTROLLER)
            site.reach(site.status()["position"] + 15)
        site.ask("stop")
        until(lambda: diary(tmp_path).count("close") == 2, "the plant to be closed")
        result = site.collect()
    assert result["verdict"] == "pass"
    assert [line for line in diary(tmp_path) if "step" not in line] == [
        *("open", "reset", "close", "open", "reset", "open", "reset", "close")
    ]
    taken, logged = [line for line in diary(tmp_path) if "step" in line], steps(site)
    assert set(taken) == {"step 0 1", "step 1 0", "step 1 1", "step 2 0", "step 2 1"}
    # Each of the three ends may cut one step short.
    assert result["steps"] == len(logged) >= max(45, len(taken) - 3)
    remaining = iter(taken)
    assert all(step in remaining for step in logged)
    assert judge(site.run, replay=True)["replay"]["status"] == "exact"
    assert load_policy(site.run)(0) == 1, "the action that was never allowed looks cheapest"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mishap", "cause"),
    [("raises", "ZeroDivisionError"), ("exits", "SystemExit: relay"), ("strays", "the state 3")],
)
def test_a_plant_that_fails_is_closed_and_named(tmp_path, mishap, cause):
    with running(tmp_path, ring(tmp_path, mishap=mishap, graph={"complete": 1})) as site:
        controller = site.daemons[CONTROLLER]
        assert controller.wait() == 1
        assert controller.says('the plant "rig:Ring" failed in step()', cause)
        assert "Traceback" not in controller.log
        assert diary(tmp_path)[-1] == "close"
        site.start(CONTROLLER).says("at position 4")


@pytest.mark.slow
def test_a_plant_that_sticks_neither_silences_the_controller_nor_stays_open(tmp_path):
    with running(tmp_path, ring(tmp_path, mishap="sticks", graph={"complete": 1})) as site:
        until(lambda: (tmp_path / "plant.txt").exists() and len(diary(tmp_path)) == 7, "the fifth step")
        assert site.reach(4)["position"] == 4
        assert site.daemons[CONTROLLER].terminate() == 0
        assert diary(tmp_path)[-1] == "close (in another thread)"


@pytest.mark.slow
def test_a_plant_that_never_opens_does_not_keep_the_controller_from_ending(tmp_path):
    with by_hand(tmp_path, ring(tmp_path, mishap="never opens")) as site:
        controller = site.start(CONTROLLER)
        until((tmp_path / "plant.txt").exists, "the factory to be called")
        assert controller.terminate() == 0
        assert "Traceback" not in controller.log


@pytest.mark.slow
@pytest.mark.parametrize(
    "early",
    [
        "signal.raise_signal(signal.SIGTERM)",
        "threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()",
    ],
    ids=["before the factory is called", "in another thread"],
)
def test_a_signal_that_does_not_interrupt_the_wait_for_a_plant_still_ends_it(tmp_path, early):
    experiment = ring(tmp_path, mishap="never opens")
    with (tmp_path / "rig.py").open("a") as file:
        file.write(f"import signal\nif sys.argv[0].endswith('controller/__main__.py'):\n    {early}\n")
    with by_hand(tmp_path, experiment) as site:
        controller = site.start(CONTROLLER)
        assert controller.wait() == 0 and "Traceback" not in controller.log


@pytest.mark.parametrize("mishap", [None, "raises"])
def test_a_plant_that_does_not_close_is_reported_at_once_and_hides_no_failure(tmp_path, mishap):
    with running(
        tmp_path, ring(tmp_path, "Welded", mishap, sampling={"walk": 6}, graph={"complete": 1})
    ) as site:
        controller = site.daemons[CONTROLLER]
        controller.says("failed in close()", "the relay is welded")
        assert (controller.wait() if mishap else controller.terminate()) == 1
        assert ("failed in step()" in controller.log) == bool(mishap)


@pytest.mark.slow
def test_no_reading_is_taken_for_a_stale_step_or_taken_twice(tmp_path):
    experiment = ring(
        tmp_path,
        pace="150ms",
        nodes={"0": {"costs": sensor(tmp_path, "Counter")}},
        timing={"deadline": "1s"},
        record={"readings": True},
    )
    with running(tmp_path, experiment) as site:

        def fresh():
            found = read_readings(site.bundle("0") / "state").items()
            return {position: reading for position, reading in found if not isinstance(reading, str)}

        def go_on_without_it():
            site.reach(site.status()["position"] + 6, ["1"])

        until(lambda: len(fresh()) >= 3, "readings")
        site.daemons["0"].process.send_signal(signal.SIGSTOP)
        go_on_without_it()
        frozen = len(fresh())
        site.daemons["0"].process.send_signal(signal.SIGCONT)
        until(lambda: len(fresh()) >= frozen + 3, "readings after the pause")
        site.daemons["0"].kill()
        go_on_without_it()
        before = fresh()
        site.start("0")
        until(lambda: len(fresh()) >= len(before) + 3, "readings after the restart")
        site.ask("stop")
        result = site.collect()
        assert before.items() <= fresh().items()
        # A reading in the last instant of its step may see the next one begin.
        assert {reading - position for position, reading in fresh().items()} <= {1, 2}
    stale = result["nodes"]["0"]["readings_replaced"]["stale"]
    assert stale == result["steps"] - len(fresh()) >= 8
    assert result["verdict"] == "pass"
    assert judge(site.run, replay=True)["replay"]["status"] == "exact"


@pytest.mark.slow
def test_a_failing_or_stuck_sensor_is_counted_and_its_readings_stay_on_the_board(tmp_path):
    nodes = {"0": {"costs": sensor(tmp_path, "Loose"), "metrics": (metrics := local())}}
    with running(tmp_path, ring(tmp_path, pace="100ms", nodes=nodes)) as site:
        site.reach(1)
        until(lambda: diary(tmp_path, "sensor").count("read") == 13, "the sensor to stick")
        site.reach(site.status()["position"] + 5)
        await_metric(metrics, 'rqd_readings_replaced_total{reason="stale"}', 5)
        site.ask("stop")
        result = site.collect()
        assert site.daemons["0"].wait() == 0
        assert site.daemons["0"].log.count("the sensor gave no reading") == 2
    readings = list(read_readings(site.bundle("0") / "state").values())
    assert result["nodes"]["0"]["readings_replaced"] == {
        key: readings.count(key) for key in ("failed", "stale")
    }
    assert diary(tmp_path, "sensor")[-1] == "close (in another thread)"
    assert np.isfinite(tables(site.run)["0"]).all()

    assert result["verdict"] == "inconclusive"
    assert "stayed on their boards, so the envelope" in " ".join(result["reasons"])
    assert not [*site.run.rglob("readings*"), *site.bundle(CONTROLLER).rglob("readings*")]


@pytest.mark.slow
def test_the_greenhouse_learns_and_a_program_acts_on_it(tmp_path):
    beds = load(GREENHOUSE).nodes
    settings = {f"nodes.{name}.address": local() for name in beds} | {"controller.address": local()}
    settings |= {"sampling.walk": "1h", "timing.checkpoint": "500ms", "expect": {}}

    def act(millidegrees):
        (tmp_path / "probe").write_text(str(millidegrees))
        program, bundle = site.bundle("lettuce") / "code/act.py", site.bundle("lettuce")
        command = [sys.executable, program, bundle, "--probe", tmp_path / "probe", "--times=1", "--every=0"]
        return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout

    with by_hand(tmp_path, load(GREENHOUSE, settings)) as site:
        assert re.fullmatch(r"7.5 °C: rest \(.* has no checkpoint yet.*\n", act(7500))
        site.start_all()
        site.reach(200)
        right = ("7.5 °C is cold: heat\n", "33.0 °C is hot: vent\n")
        until(lambda: (act(7500), act(33000)) == right, "the board to learn")
        site.ask("stop")
        result = site.collect()
    assert (result["verdict"], result["nodes"]["door"]["role"]) == ("pass", "byzantine")

    on_board, judged = load_policy(site.bundle("basil")), load_policy(site.run, "basil")
    assert np.array_equal(on_board.q, judged.q)
    assert [on_board(state) for state in range(5)] == [judged(state) for state in range(5)]
    for mistake, remedy in [
        (lambda: judged("mlid"), 'Did you mean "mild"'),
        (lambda: judged(5), "from 0 to 4"),
        (lambda: load_policy(site.run, "door"), 'no regular node "door"'),
        (lambda: load_policy(site.bundle(CONTROLLER)), "the state of the controller"),
        (lambda: load_policy(tmp_path), "holds no policy"),
    ]:
        with pytest.raises(InputError, match=remedy):
            mistake()
