"""The controller's metrics, the alert rules and the dashboard's queries, in a real Prometheus."""

import json
import re
from contextlib import suppress
from importlib import resources
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml
from controller.test_live import GREENHOUSE, ring, running, sensor
from support.boards import await_metric, local, scrape, sh
from support.browser import installed
from support.by_hand import small_experiment, until

from rqd_controller import load
from rqd_controller.deploy import compose
from rqd_controller.deploy.prometheus import target_list

MONITORING = resources.files("rqd_controller.deploy") / "monitoring"
RULES = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"][0]["rules"]
OF_CONTROLLER = 'run="r",daemon="controller"'

# A sample for each of 120 minutes, in the notation of promtool.
HEALTHY = {
    "up": "1x120",
    "rqd_running": "1x120",
    "rqd_position": "0+6x120",
    "rqd_incarnation": "1x120",
    "rqd_plant_up": "1x120",
    "rqd_disagreement": "0.1x120",
    'rqd_node_up{node="a"}': "1x120",
    'rqd_node_accusers{node="a"}': "1x120",
    'rqd_node_readings_replaced_total{node="a"}': "0+1x120",
}
TROUBLE = {
    "nothing": {},
    "nothing, once the run is over": {
        "rqd_running": "0x120",
        "rqd_position": "9x120",
        'rqd_node_up{node="a"}': "0x120",
    },
    "RqdDaemonUnreachable": {"up": "1x100 0x19"},
    "RqdPlantDown": {"rqd_plant_up": "1x90 0x29", "rqd_position": "0+6x90 540x29"},
    "RqdRunStalled": {"rqd_position": "0+6x90 540x29"},
    "RqdNodeDown": {'rqd_node_up{node="a"}': "1x100 0x19"},
    "RqdDaemonKeepsRestarting": {"rqd_incarnation": "1x115 2+1x4"},
    "RqdNodeSuspected": {'rqd_node_accusers{node="a"}': "0x100 2x19"},
    "RqdSensorFailing": {'rqd_node_readings_replaced_total{node="a"}': "0x80 0+5x39"},
    "RqdDisagreementGrew": {"rqd_disagreement": "0.1x90 5x29"},
}


def with_labels(series):
    name, _, labels = series.partition("{")
    return f"{name}{{{OF_CONTROLLER},{labels or '}'}"


@pytest.mark.slow
def test_each_trouble_fires_its_own_alert_and_no_other(tmp_path):
    assert {rule["alert"] for rule in RULES} == {name for name in TROUBLE if name.startswith("Rqd")}
    tests = [
        {
            "name": name,
            "interval": "1m",
            "input_series": [
                {"series": with_labels(key), "values": values} for key, values in (HEALTHY | changes).items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "120m",
                    "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1}]
                    if name.startswith("Rqd")
                    else [],
                }
            ],
        }
        for name, changes in TROUBLE.items()
    ]
    suite = {"rule_files": [str(MONITORING / "alerts.yml")], "tests": tests}
    (tmp_path / "suite.yml").write_text(yaml.safe_dump(suite))
    assert "SUCCESS" in sh(installed("promtool"), "test", "rules", tmp_path / "suite.yml")


class Prometheus:
    def __init__(self, folder, site, targets):
        (folder / "targets.json").write_text(target_list(targets, site.deployment.plan.params.run))
        scraping = {"job_name": "rqd", "file_sd_configs": [{"files": [str(folder / "targets.json")]}]}
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(site.folder / "monitoring/alerts.yml")],
            "scrape_configs": [scraping],
        }
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self._address = local()
        options = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
        site.spawn("prometheus", [installed("prometheus"), *options, f"--web.listen-address={self._address}"])

    def query(self, expression):
        """The series that the expression gives now. There are none until the server is up."""
        url = f"http://{self._address}/api/v1/query?{urlencode({'query': expression})}"
        with suppress(OSError), build_opener(ProxyHandler({})).open(url, timeout=30) as answer:
            return json.load(answer)["data"]["result"]
        return []


@pytest.mark.slow
def test_the_dashboard_and_the_rules_work_on_a_running_greenhouse(tmp_path):
    entries = ["controller", *(f"nodes.{name}" for name in load(GREENHOUSE).nodes)]
    settings = {f"{entry}.address": local() for entry in entries} | {"sampling.walk": "1h"}
    targets = {"controller": local(), "node-basil": local()}
    settings |= {"controller.metrics": targets["controller"], "nodes.basil.metrics": targets["node-basil"]}
    with running(tmp_path, load(GREENHOUSE, settings)) as site:
        prometheus = Prometheus(tmp_path, site, targets)
        run = site.deployment.plan.params.run
        site.reach(20)
        site.daemons["beans"].kill()
        dashboard = json.loads((site.folder / "monitoring/dashboard.json").read_text())
        for panel in dashboard["panels"]:
            (target,) = panel["targets"]
            expression = target["expr"].replace("$run", run).replace("$__rate_interval", "10s")
            until(lambda expression=expression: prometheus.query(expression), expression)
        for name in re.findall(r"rqd_\w+", " ".join(rule["expr"] for rule in RULES)):
            assert prometheus.query(name), f"no daemon serves {name}"
        assert until(lambda: prometheus.query('ALERTS{alertname="RqdNodeDown", node="beans"}'))
        assert until(lambda: prometheus.query('rqd_node_accusers{node="door"} > 1'))
        assert prometheus.query("rqd_cost_paid > 0") and prometheus.query("0 < rqd_disagreement < 100")


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_the_cost_paid_is_shown_only_if_the_readings_may_leave_the_boards(tmp_path, shared):
    metrics = local()
    changes = {"record": {"readings": shared}, "controller": {"metrics": metrics}, "graph": {"complete": 1}}
    with running(
        tmp_path, ring(tmp_path, pace="100ms", costs=sensor(tmp_path, "Counter"), **changes)
    ) as site:
        await_metric(metrics, "rqd_position", 8)
        samples = scrape(metrics)
        status = site.status()
    assert 'rqd_node_readings_replaced_total{node="0"}' in samples
    # The sensor reads the number of the step, and the plant's public cost is at most 0.5.
    assert samples.get("rqd_cost_paid", 0) > 1 if shared else "rqd_cost_paid" not in samples
    assert (status["cost_paid"] is not None) == shared


def test_compose_publishes_each_daemons_metrics_on_loopback_if_asked(tmp_path):
    def published(folder):
        services = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]
        return {
            name: port.removesuffix(":9100")
            for name, service in services.items()
            for port in service.get("ports", ())
            if port.endswith(":9100") and "outside" in service["networks"]
        }

    experiment = load(small_experiment())
    assert published(compose.write(experiment, tmp_path / "plain").folder) == {}
    folder = compose.write(experiment, tmp_path / "watched", metrics=True).folder
    listed = {
        group["labels"]["daemon"]: group["targets"][0]
        for group in json.loads((folder / "targets.json").read_text())
    }
    assert published(folder) == listed and len(set(listed.values())) == 5
    assert all(address.startswith("127.0.0.1:") for address in listed.values())
