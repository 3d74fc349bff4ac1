"""A plant, a node or the controller goes down, on real daemons. The run goes on, and its record is true."""

import shutil
import time
from datetime import datetime
from pathlib import Path

import pytest
import yaml
from controller.test_live import diary, ring, running, steps
from support.boards import endless, local, scrape
from support.by_hand import CONTROLLER, by_hand, rqd, until

from rqd_controller import load, simulate
from rqd_controller.judge.judge import judge

CASES = Path(__file__).with_name("cases")


def is_plant(state):
    return lambda status: status["plant"]["state"] == state


def events_of(result, kind):
    return [event for event in result["events"] if event["kind"] == kind]


@pytest.mark.slow
def test_the_controller_outlives_its_plant(tmp_path):
    flag = tmp_path / "broker-down"
    metrics = local()
    settings = {"world.options.flag": str(flag), "world.pace": "20ms", "controller.metrics": metrics}
    with running(tmp_path, load(CASES / "outage.yaml", settings)) as site:
        site.reach(10)
        flag.touch()
        went_down = time.time()
        down = site.status(is_plant("down"))
        assert "the broker is down" in down["plant"]["error"]
        assert datetime.fromisoformat(down["plant"]["since"]).timestamp() == pytest.approx(went_down, abs=5)
        assert "The plant is down since" in rqd("status", site.folder).stdout
        assert scrape(metrics)["rqd_plant_up"] == 0
        (since,) = (value for name, value in scrape(metrics).items() if "the broker is down" in name)
        assert since == pytest.approx(went_down, abs=5)

        # A controller that starts while the plant is down stays up too.
        site.daemons[CONTROLLER].kill()
        site.start(CONTROLLER)
        assert site.status()["plant"] == down["plant"] | {"observed": None}
        midway = site.ask("collect", "--out", site.run, "--no-report")
        assert midway["steps"] == down["position"]
        assert any("The plant was down once, and had not come back" in line for line in midway["reasons"])

        flag.unlink()
        site.reach(down["position"] + 10)
        assert (scrape(metrics)["rqd_plant_up"], scrape(metrics)["rqd_plant_outages_total"]) == (1, 1)
        flag.touch()
        end = site.status(is_plant("down"))["position"]
        site.ask("stop")
        result = site.collect(report=True)

    assert (result["verdict"], result["steps"], len(steps(site))) == ("pass", end, end)
    outages = [(event["start"], event["until"]) for event in events_of(result, "plant")]
    assert outages == [(down["position"], down["position"]), (end, None)]
    assert any(
        "The plant was down 2 times" in line and "broker is down" in line for line in result["reasons"]
    )
    assert "the plant is down for" in (site.run / "report.html").read_text("utf-8")
    assert "the broker is down" in (site.run / "controller/log.1").read_text()
    assert judge(site.run, replay=True).replay["status"] == "exact"


@pytest.mark.parametrize("mishap", ["disconnects", pytest.param("sticks", marks=pytest.mark.slow)])
def test_a_plant_that_is_down_is_closed_and_a_new_one_takes_the_dropped_step(tmp_path, mishap):
    experiment = ring(
        tmp_path, mishap=mishap, graph={"complete": 1}, timing={"deadline": 1}, sampling={"walk": 6}
    )
    with running(tmp_path, experiment) as site:
        result = site.collect()
    lines = [line.split()[0] for line in diary(tmp_path)]
    assert lines == ["open", "reset", *["step"] * 5, "close", "open", "reset", "step", "step", "close"]
    taken = [line for line in diary(tmp_path) if "step" in line]
    assert steps(site) == taken[:4] + taken[5:]
    assert [event["start"] for event in events_of(result, "plant")] == [4]


@pytest.mark.slow
def test_a_plant_that_never_opened_ends_a_local_run_and_a_later_outage_is_shown(tmp_path):
    (tmp_path / "down").touch()
    setting = f"world.options.flag={tmp_path / 'down'}"
    done = rqd("run", CASES / "outage.yaml", "--set", setting, "--out", tmp_path / "never", "--no-report")
    assert done.returncode == 3 and "the broker is down" in done.stdout

    shutil.copy(Path(__file__).parents[1] / "support/rig.py", tmp_path)
    options = {"diary": str(tmp_path / "plant.txt"), "mishap": "disconnects"}
    world = {"plant": "rig:Ring", "options": options, "states": 3, "actions": 2, "pace": "20ms"}
    experiment = {"world": world, "sampling": {"walk": 6}, "graph": {"complete": 1}}
    (tmp_path / "ring.yaml").write_text(yaml.safe_dump(experiment))
    done = rqd("run", tmp_path / "ring.yaml", "--out", tmp_path / "later", "--no-report")
    assert done.returncode == 0
    assert "the plant is down, at position 4" in done.stderr and "the plant is back" in done.stderr


@pytest.mark.slow
def test_kills_from_outside_are_recorded_where_they_began_and_ended(tmp_path):
    experiment = endless(graph={"complete": 3}, timing={"pace": "100ms", "deadline": 0.5, "mode": "wary"})
    with by_hand(tmp_path, experiment | {"sampling": {"sweeps": 10_000, "block": 1}}) as site:
        site.start_all()
        site.reach(5)
        before = site.status()["position"]
        site.daemons["2"].kill()
        killed_at = time.time()
        site.reach(before + 15, ["0"])
        site.start("2")
        back = site.status(lambda status: status["nodes"]["2"]["restarts"])["position"]
        down_for = time.time() - killed_at
        site.reach(back + 5)
        stood_at = site.status()["position"]
        site.daemons[CONTROLLER].kill()
        site.start(CONTROLLER)
        site.reach(stood_at + 10)
        site.ask("stop")
        result = site.collect()

    node, controller = events_of(result, "restart")
    assert node["label"].startswith("2 is down for") and controller["label"].startswith(
        "the controller is down"
    )
    assert (node["start"], node["until"]) == pytest.approx((before, back), abs=2)
    assert controller["start"] == controller["until"] == pytest.approx(stood_at, abs=2)
    assert sum("was down once" in line for line in result["reasons"]) == 2
    kills = [
        f for f in yaml.safe_load((site.run / "as-run.yaml").read_text())["faults"] if f["kind"] == "kill"
    ]
    assert [(kill.get("node"), kill["at"]) for kill in kills] == [
        ("2", node["start"]),
        (None, controller["start"]),
    ]
    assert kills[0]["restart_after"] == pytest.approx(down_for, abs=1)
    again = simulate(site.run / "as-run.yaml", out=tmp_path / "again", report=False)
    assert (again.verdict, again.nodes["2"]["restarts"]) == ("pass", 1)


@pytest.mark.slow
def test_a_fatal_error_reaches_the_collected_logs(tmp_path):
    (tmp_path / "faulty.py").write_text(
        "from pathlib import Path\n"
        "def make(flag):\n"
        "    def pull(own, heard):\n"
        "        assert not Path(flag).exists(), 'a bug in the defence'\n"
        "        return sum(heard - own)\n"
        "    return pull\n"
    )
    flag = tmp_path / "flag"
    defence = {"python": "faulty:make", "options": {"flag": str(flag)}}
    with running(tmp_path, ring(tmp_path, mishap=None, defence=defence, timing={"deadline": 1})) as site:
        site.reach(3)
        flag.touch()
        assert site.daemons["0"].wait() == 2
        until(lambda: 'node "0" exits with an error' in site.daemons[CONTROLLER].log)
        flag.unlink()
        site.daemons["1"].kill()
        site.start("0"), site.start("1")
        site.reach(site.status()["position"] + 5)
        site.ask("stop")
        result = site.collect()
    for log in ("controller/log.1", "nodes/0/log.1"):
        assert "a bug in the defence" in (site.run / log).read_text()
    assert any("0 is down" in each["label"] and "a bug in" in each["label"] for each in result["events"])


def test_the_error_of_a_plant_with_a_bug_stays_in_the_controllers_log(tmp_path):
    with running(tmp_path, ring(tmp_path, mishap="raises", graph={"complete": 1})) as site:
        assert site.daemons[CONTROLLER].wait() == 1
    assert "ZeroDivisionError" in (site.bundle(CONTROLLER) / "state/log.1").read_text()
