"""The MQTT plant and sensor, against a real Mosquitto."""

import subprocess
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
from controller.test_live import running, steps
from support.browser import installed
from support.by_hand import CONTROLLER, small_experiment, until
from support.mosquitto import Mosquitto, device

from rqd_controller import check, load, run
from rqd_controller.deploy import compose, systemd
from rqd_controller.experiment.loader import from_mapping
from rqd_controller.judge.judge import judge
from rqd_node import mqtt
from rqd_node.daemon.devices import told_the_step
from rqd_node.daemon.store import read_readings
from rqd_node.errors import InputError
from rqd_node.mqtt.plant import MqttPlant
from rqd_node.mqtt.sensor import MqttSensor

PASSWORD = "s3cret:wörd"
COLD = [("state", "cold")]


def world(url="mqtt://127.0.0.1", **options):
    options = {"broker": url, "state": "state", "action": "action"} | options
    return {"plant": "mqtt", "options": options, "states": ["cold", "warm"], "actions": ["rest", "heat"]}


def experiment(folder, section, **changes):
    usual = {
        "world": section | {"pace": "100ms"},
        "sampling": {"walk": "1h"},
        "graph": {"complete": 2},
        "defence": "none",
        "costs": {"sensor": "mqtt", "options": {"topic": "cost"}},
        "record": {"readings": True},
    }
    return from_mapping(small_experiment(**usual | changes), folder)


def heater(command):
    """Warm after heating. Each step costs its own number, so a reading shows which step it belongs to."""
    step = command["step"]
    state = "warm" if command["action"] == "heat" else "cold"
    return [("cost", {"step": step, "cost": step}), ("state", {"step": step, "state": state})]


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as started:
        yield started


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"broker": "mqtt://me:secret@127.0.0.1"}, "credentials"),
        ({"password": "secret"}, "credentials"),
        ({"broker": "127.0.0.1:1883"}, "is not a broker"),
        ({"ca": "ca.pem"}, "mqtts://"),
        ({"state": "beds/#"}, "wildcard"),
        ({"state": "action"}, "same topic"),
        ({"safe": "rset"}, "rest"),
        ({"timout": 3}, "timeout"),
    ],
)
def test_wrong_options_are_refused_before_anything_starts(tmp_path, options, words):
    with pytest.raises(InputError, match=words) as refusal:
        check(experiment(tmp_path, world(**options)))
    assert "world.options" in str(refusal.value) and "secret" not in str(refusal.value)


def test_the_name_may_have_any_case_and_a_slip_in_it_is_named(tmp_path):
    sensor = {"sensor": "Mqtt", "options": {"topic": "cost"}}
    loaded = load(experiment(tmp_path, world() | {"plant": "MQTT"}, costs=sensor))
    assert (loaded.world.plant, loaded.costs.sensor) == ("mqtt", "mqtt")
    with pytest.raises(InputError, match='the plant "mqt" is not `mqtt`'):
        check(experiment(tmp_path, world() | {"plant": "mqt"}, costs=sensor))


def test_a_sensor_needs_its_topic(tmp_path):
    with pytest.raises(InputError, match="`topic`"):
        check(experiment(tmp_path, world(), costs={"sensor": "mqtt"}))


def test_only_a_method_that_asks_for_the_step_is_told_it():
    assert told_the_step(lambda action: action, 7, arguments=1)(1) == 1
    assert told_the_step(lambda action, step=0.5: step, 7, arguments=1)(1) == 0.5
    assert told_the_step(lambda action, step: step, 7, arguments=1)(1) == 7
    assert told_the_step(lambda action, *, step=None: step, 7, arguments=1)(1) == 7
    assert told_the_step(max, 7, arguments=1)(1, 2) == 2
    assert told_the_step(lambda step: step, 7, arguments=1)(1) == 1


def test_deployments_install_the_client(tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"]["mqtt"] == [mqtt.REQUIREMENT]
    nodes = {name: {"address": f"127.0.0.{name + 2}:7400"} for name in (0, 1)}
    described = experiment(tmp_path, world(), nodes=nodes, controller={"address": "127.0.0.9:7400"})
    systemd.write(described, tmp_path / "boards")
    compose.write(described, tmp_path / "containers")
    lists = [*tmp_path.glob("boards/**/requirements.txt"), *tmp_path.glob("containers/**/requires*.txt")]
    assert [mqtt.REQUIREMENT in path.read_text() for path in lists] == [True] * 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("section", "message", "expected"),
    [
        ({}, "warm\r\n", (1, 0, False)),
        ({}, "1", (1, 0, False)),
        ({"states": ["20", "0"]}, "0", (1, 0, False)),
        ({}, {"state": "warm", "cost": 2, "terminated": True}, (1, 2, True)),
        ({"observations": ["t", "rh"]}, [21.5, 40], ([21.5, 40], 0, False)),
        ({"observations": ["t", "rh"]}, {"rh": 40, "battery": 3, "t": 21.5}, ([21.5, 40], 0, False)),
    ],
)
def test_each_form_of_a_state_is_read(broker, section, message, expected):
    with (
        device(broker, lambda _: [("state", message)], COLD) as commands,
        closing(MqttPlant(world(broker.url, plain=True) | section)) as plant,
    ):
        assert plant.step(1, 0) == expected
    assert commands == ["heat"]


@pytest.mark.slow
def test_a_state_that_does_not_answer_the_action_is_never_used(broker):
    answers = {0: {"step": 7, "state": "warm"}, 1: "warm", 2: {"step": 2, "state": "boiling"}}
    with (
        device(broker, lambda command: [("state", answers[command["step"]])], COLD),
        closing(MqttPlant(world(broker.url, timeout=0.3, settle=1))) as plant,
    ):
        for step in (0, 1):
            with pytest.raises(TimeoutError, match='"state"'):
                plant.step(1, step)
        with pytest.raises(ValueError, match=r"boiling.*cold, warm"):
            plant.step(1, 2)


@pytest.mark.slow
def test_a_sensor_takes_only_the_cost_of_its_step(broker):
    costs = [{"step": 0, "cost": 5}, {"step": 1, "cost": 6}, "unavailable"]
    with (
        device(broker, lambda _: [*[("cost", each) for each in costs], *COLD], [("cost", "9")]),
        closing(MqttPlant(world(broker.url))) as plant,
        closing(MqttSensor({"broker": broker.url, "topic": "cost"}, pace=1)) as sensor,
    ):
        with pytest.raises(TimeoutError):
            sensor.read(0, 0, 0, step=0)
        unusable = costs.pop()
        plant.step(0, 0)
        assert [sensor.read(0, 0, 0, step=step) for step in (0, 1)] == [5, 6]
        costs[:] = [unusable]
        plant.step(0, 2)
        with pytest.raises(ValueError, match="unavailable"):
            sensor.read(0, 0, 0, step=2)


@pytest.mark.slow
def test_a_run_outlives_its_broker_and_a_killed_controller_leaves_the_plant_safe(tmp_path, broker):
    with (
        device(broker, heater, COLD) as commands,
        running(tmp_path, experiment(tmp_path, world(broker.url, safe="rest", timeout=2))) as site,
    ):
        site.reach(10)
        broker.kill()
        down = site.status(lambda status: status["plant"]["state"] == "down")
        assert broker.url in down["plant"]["error"]
        broker.start()
        site.reach(down["position"] + 20)
        site.daemons[CONTROLLER].kill()
        until(lambda: commands[-1] == {"step": None, "action": "rest"}, "the last will")
        site.start(CONTROLLER)
        site.reach(down["position"] + 30)
        site.ask("stop")
        result = site.collect()
        assert commands[-1] == {"step": None, "action": "rest"}

    assert judge(site.run, replay=True).replay["status"] == "exact"
    assert [event["start"] for event in result["events"] if event["kind"] == "plant"] == [down["position"]]
    # A dropped step is taken again under its number, so the last command with a number is the one learned.
    acted = {command["step"]: ["rest", "heat"].index(command["action"]) for command in commands}
    assert [int(line[-1]) for line in steps(site)] == [acted[step] for step in range(result["steps"])]
    readings = read_readings(site.run / "nodes/0")
    measured = {step: cost for step, cost in readings.items() if not isinstance(cost, str)}
    assert all(step == cost for step, cost in measured.items())
    assert sum(step > down["position"] for step in measured) >= 20


@pytest.mark.slow
def test_tls_and_a_login_work_and_no_secret_reaches_the_run_folder(tmp_path):
    certificate = tmp_path / "broker.crt"
    key = tmp_path / "broker.key"
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([installed("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
    users = tmp_path / "users"
    subprocess.run([installed("mosquitto_passwd"), "-c", "-b", users, "rqd", PASSWORD], check=True)
    both = tmp_path / "client.pem"
    both.write_text(certificate.read_text() + key.read_text())
    login = tmp_path / "login"
    login.write_text(f"rqd:{PASSWORD}\n", "utf-8-sig", newline="\r\n")
    wrong = tmp_path / "wrong"
    wrong.write_text("rqd:other")

    def log_in(client):
        client.tls_set(str(certificate), str(both))
        client.username_pw_set("rqd", PASSWORD)

    files = [f"certfile {certificate}", f"keyfile {key}", f"cafile {certificate}", f"password_file {users}"]
    with (
        Mosquitto(tmp_path, *files, "require_certificate true") as broker,
        device(broker, heater, COLD, log_in),
    ):
        url = broker.url.replace("mqtt:", "mqtts:")
        secure = {"ca": str(certificate), "certificate": str(both), "credentials": str(login)}
        with pytest.raises(OSError, match="certificate verify failed"):
            MqttPlant(world(url, **secure | {"ca": None}))
        with pytest.raises(PermissionError, match="refuses the login"):
            MqttPlant(world(url, **secure | {"credentials": str(wrong)}))
        described = experiment(tmp_path, world(url, **secure), sampling={"walk": 20})
        result = run(described, out=tmp_path / "run")

    assert result.steps == 20 and 19 in read_readings(tmp_path / "run/nodes/1").values()
    stored = b"".join(path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file())
    assert b"s3cret" not in stored and b"PRIVATE KEY" not in stored
