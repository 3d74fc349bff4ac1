"""`rqd status`, `swap`, `stop` and `collect`, and what the daemons tell those who watch them."""

import http.client
import json
from datetime import datetime

import pytest
from support.boards import await_metric, endless, local, scrape
from support.by_hand import CONTROLLER, PATIENCE, by_hand, rqd, small_experiment

from rqd_controller.judge.judge import judge
from rqd_node.daemon.metrics import Sample, exposition
from rqd_node.limits import CHUNK_BYTES


def refusal(*arguments, status=2):
    done = rqd(*arguments)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done.stderr


@pytest.mark.slow
def test_an_operator_watches_swaps_stops_and_collects(tmp_path):
    nodes = {"0": {"metrics": (metrics := local())}, "3": {"swappable": True}}
    with by_hand(tmp_path, endless(graph={"complete": 4}, nodes=nodes)) as site:
        site.start_all(but=["3"])
        site.status(lambda status: all(status["nodes"][name]["state"] == "connecting" for name in "012"))
        heading, _, _, *rows = rqd("status", site.folder).stdout.splitlines()
        assert heading.endswith("waits for its nodes: 0 of 100,000 sweeps.")
        assert [row.split()[1] for row in rows] == ["connecting"] * 3 + ["absent"]
        assert "has not reported yet" in refusal("swap", site.folder, "3")

        site.start("3")
        site.reach(10)
        assert "allows no swap" in refusal("swap", site.folder, "2")
        assert 'no node "9"' in refusal("swap", site.folder, "9")
        assert 'Did you mean "split"?' in refusal("swap", site.folder, "3", "splt")
        assert "Use it with `rqd-node`" in refusal("stop", site.bundle("0"))
        site.ask("swap", "3", '{"kind": "constant", "value": 1e6}')
        site.status(lambda status: status["nodes"]["3"]["attack"] == "constant")

        def watched():
            now = scrape(metrics)
            return [now[f'rqd_{kind}_values_total{{neighbour="3"}}'] for kind in ("sampled", "trimmed")]

        site.reach(site.status()["position"] + 2)
        sampled, trimmed = watched()
        await_metric(metrics, 'rqd_sampled_values_total{neighbour="3"}', sampled + 1)
        later = watched()
        assert later[1] - trimmed == later[0] - sampled > 0, "every lie is trimmed"

        early = site.ask("collect", "--out", tmp_path / "early", "--dismiss", "--no-report")
        assert (early["verdict"], "still going" in early["reasons"][0]) == ("inconclusive", True)
        assert "is not an empty folder" in refusal("collect", site.folder, "--out", site.folder)

        stopped = site.ask("stop")
        assert (stopped["phase"], stopped["ending"]) == ("over", "stopped")
        assert "too late" in refusal("swap", site.folder, "3")
        result = site.collect(report=True)
        assert (result["verdict"], result["rounds"]) == ("pass", stopped["position"])
        assert (result["nodes"]["3"]["role"], result["nodes"]["3"]["swapped_at"] >= 10) == ("byzantine", True)
        assert (site.run / "report.html").exists()
        assert [daemon.wait() for daemon in site.daemons.values()] == [0] * 5
        assert judge(site.run, replay=True)["replay"]["status"] == "exact"


@pytest.mark.slow
def test_a_node_ignores_a_swap_that_its_bundle_does_not_allow(tmp_path):
    """Even from a controller that passes the order on, as this one does for the node's earlier start."""
    with by_hand(tmp_path, endless(nodes={"1": {"swappable": True}}, timing={"deadline": "3s"})) as site:
        site.start_all()
        site.reach(1)
        site.ask("swap", "1")
        site.daemons["1"].says('attacking with "split"')
        site.daemons["1"].kill()
        bundle = site.described("1")
        bundle["brief"]["swappable"] = False
        (site.bundle("1") / "bundle.json").write_text(json.dumps(bundle))
        node = site.start("1", "--state", tmp_path / "fresh")
        node.says("start 2")
        site.reach(site.status()["position"] + 10)
        assert "attacking" not in node.log


@pytest.mark.slow
def test_large_records_arrive_whole_and_can_be_collected_again(tmp_path):
    world = {"random": {"states": 500, "actions": 4}}
    with by_hand(tmp_path, small_experiment(world=world, graph={"complete": 2})) as site:
        site.start_all()
        first = site.ask("collect", "--out", tmp_path / "first", "--wait", "--no-report")
        assert [site.daemons[name].wait() for name in "01"] == [0, 0]
        site.daemons[CONTROLLER].kill()
        assert "nothing answers there" in refusal("status", site.folder, status=3)

        site.start(CONTROLLER, "--bind", moved := local())
        again = site.ask("collect", "--out", site.run, "--controller", moved, "--wait", "--no-report")
        assert first["verdict"] == "pass"
        assert again == first
        kept = (site.bundle("0") / "state/snapshots.1").read_bytes()
        assert len(kept) > 2 * CHUNK_BYTES
        assert (site.run / "nodes/0/snapshots.1").read_bytes() == kept


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A run in which "1" is never heard."""
    experiment = endless(
        controller={"metrics": local()},
        nodes={"0": {"metrics": local()}},
        timing={"start": "1s", "deadline": "1s"},
    )
    with by_hand(tmp_path_factory.mktemp("watched"), experiment) as site:
        site.start_all("--log-format", "json", but=["1"])
        site.reach(5, ["0"])
        yield site


def test_metrics_show_rounds_waits_and_misses(watched):
    node, controller = (scrape(watched.described(name)["metrics"]) for name in ("0", CONTROLLER))
    assert node["rqd_round"] == node['rqd_missed_total{neighbour="1"}'] == node["rqd_rounds_alone_total"] >= 5
    assert node["rqd_waited_seconds_total"] > 0
    assert (node["rqd_controller_up"], node['rqd_link_up{neighbour="1"}']) == (1, 0)
    assert controller["rqd_round"] >= node["rqd_round"]
    assert controller['rqd_node_up{node="1"}'] == 0
    assert controller['rqd_node_round{node="0"}'] >= 5


def test_the_metrics_port_answers_probes_and_outlives_nonsense(watched):
    def get(path):
        connection = http.client.HTTPConnection(watched.described("0")["metrics"], timeout=PATIENCE)
        try:
            connection.request("GET", path)
            return connection.getresponse().status
        except ConnectionError:
            return None
        finally:
            connection.close()

    assert [get(path) for path in ("/x" * 9000, "/", "/healthz", "/metrics?x=1")] == [None, 404, 200, 200]


def test_each_line_of_a_json_log_is_an_object(watched):
    watched.daemons["0"].says("cannot reach")
    for name, label in [("0", "node 0"), (CONTROLLER, "controller")]:
        lines = [json.loads(line) for line in watched.daemons[name].log.splitlines()]
        assert {tuple(line) for line in lines} == {("time", "level", "daemon", "message")}
        assert {line["daemon"] for line in lines} == {label}
        assert all(datetime.fromisoformat(line["time"]).tzinfo for line in lines)
        assert ("warning" in {line["level"] for line in lines}) == (name == "0")


def test_a_name_cannot_break_out_of_a_label():
    text = exposition([Sample("missed_total", "Misses.", {'a"} 1\n\\': 2}, "neighbour")])
    assert text.splitlines()[1:] == [
        "# TYPE rqd_missed_total counter",
        'rqd_missed_total{neighbour="a\\"} 1\\n\\\\"} 2',
    ]
