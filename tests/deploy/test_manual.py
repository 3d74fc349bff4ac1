"""Daemons that a user starts one by one, and what they say when something is amiss."""

import json
import shutil
import signal
import socket

import pytest
from support.boards import assert_as_simulated, endless, local
from support.by_hand import CONTROLLER, by_hand, rqd, small_experiment


def pair(**changes):
    return small_experiment(graph={"complete": 2}, defence="none", **changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "order", [pytest.param(["1", "0", CONTROLLER], marks=pytest.mark.slow), [CONTROLLER, "0", "1"]]
)
def test_daemons_start_in_any_order_and_name_whom_they_lack(tmp_path, order):
    with by_hand(tmp_path, pair()) as site:
        for place, name in enumerate(order):
            daemon = site.start(name)
            daemon.says("listening on")
            for absent in order[place + 1 :] if name is not CONTROLLER else ():
                label = "the controller" if absent is CONTROLLER else f'node "{absent}"'
                daemon.says(f"cannot reach {label} at {site.described(absent)['bind']}", "nothing answers")
        assert site.collect()["verdict"] == "pass"
        assert [daemon.wait() for daemon in site.daemons.values()] == [0, 0, 0]
        assert_as_simulated(site)


@pytest.mark.slow
def test_a_run_starts_without_a_node_that_never_comes_and_says_so(tmp_path):
    with by_hand(tmp_path, pair(timing={"start": "1s", "deadline": "1s", "finish": "5s"})) as site:
        site.start("0").says("listening on")
        site.start(CONTROLLER).says("starting, though these nodes are not ready", '"1"')
        result = site.collect()
        assert result["verdict"] == "inconclusive"
        assert 'Node "1" did not finish' in " ".join(result["reasons"])
        assert [daemon.wait() for daemon in site.daemons.values()] == [0, 0]


@pytest.mark.slow
def test_shutting_down_waits_for_no_peer_whether_absent_frozen_or_mute(tmp_path):
    with by_hand(tmp_path, endless(graph={"complete": 3}, timing={"deadline": "1s", "start": "1s"})) as site:
        host, port = site.described("2")["bind"].split(":")
        # It accepts connections, and never says a word.
        with socket.create_server((host, int(port))):
            site.start_all(but=["2"])
            site.reach(5, ["0", "1"])
            site.daemons["1"].process.send_signal(signal.SIGSTOP)
            site.daemons["0"].says('going on without "1"')
            assert site.daemons[CONTROLLER].terminate() == 0
            site.daemons["0"].says("cannot reach the controller")
            assert site.daemons["0"].terminate() == 0
        assert "stopped at position" in site.daemons["0"].log


@pytest.mark.slow
def test_records_reach_the_judge_across_kills_and_a_lost_disk(tmp_path):
    with by_hand(tmp_path, endless(timing={"checkpoint": "200ms", "deadline": "3s"})) as site:
        site.start_all()
        for name in ("0", CONTROLLER, "1"):
            site.reach(site.status()["position"] + 10)
            site.daemons[name].kill()
            if name == "1":
                shutil.rmtree(site.bundle(name) / "state")
            site.start(name).says("listening on")
        site.reach(site.status()["position"] + 10)
        site.ask("stop")
        result = site.collect()
        assert (result["verdict"], [node["restarts"] for node in result["nodes"].values()]) == (
            "pass",
            [1, 1],
        )
        assert "resuming at position" in (site.run / "nodes/0/log.2").read_text()


@pytest.mark.slow
def test_a_bundle_from_another_run_is_named_as_the_cause(tmp_path):
    same = pair(controller={"address": local()}, nodes={name: {"address": local()} for name in "01"})
    with by_hand(tmp_path / "ours", same) as site, by_hand(tmp_path / "theirs", same) as other:
        site.start_all(but=["1"])
        stray = other.start("1")
        stray.says("cannot reach the controller", "another run")
        stray.says('cannot reach node "0"', "another run")
        site.daemons["0"].says('cannot reach node "1"', "another run")
        asked = rqd("status", other.folder)
        assert (asked.returncode, "another run" in asked.stderr) == (3, True), asked.stderr

        assert stray.terminate() == 0
        site.start("1")
        assert site.collect()["verdict"] == "pass"


def test_a_neighbour_that_refuses_our_key_is_named(tmp_path):
    with by_hand(tmp_path, pair()) as site:
        bundle = site.described("1")
        bundle["peers"]["0"]["key"] = site.described(CONTROLLER)["public_key"]
        (site.bundle("1") / "bundle.json").write_text(json.dumps(bundle))
        site.start_all(but=[CONTROLLER])
        site.daemons["0"].says('cannot reach node "1"', "it refused our key")
        site.daemons["1"].says("refused a connection from", "127.0.0.1", "no neighbour's")


def refusal(site, name, *arguments, **options):
    daemon = site.start(name, *arguments, **options)
    assert daemon.wait() == 2, daemon.log
    assert "Traceback" not in daemon.log
    return daemon.log.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["0", CONTROLLER])
def test_a_daemon_that_cannot_start_names_the_cause(tmp_path, name):
    with by_hand(tmp_path / "ours", pair()) as site, by_hand(tmp_path / "theirs", pair()) as other:
        address, key = site.described(name)["bind"], site.bundle(name) / "secret.key"
        with socket.create_server(("127.0.0.1", int(address.split(":")[1]))):
            assert f"cannot listen on {address}: the port is in use" in refusal(site, name)
            assert "the port is in use" in refusal(site, name, "--bind", local(), "--metrics", address)
        assert "the state of another run" in refusal(other, name, "--state", site.bundle(name) / "state")
        key.unlink()
        assert f"the key file {key} is missing" in refusal(site, name)
        shutil.copy(other.bundle(name) / "secret.key", key)
        assert "from another run" in refusal(site, name)


@pytest.mark.slow
def test_what_is_not_a_nodes_bundle_is_refused(tmp_path):
    with by_hand(tmp_path, pair()) as site:
        assert "is not a bundle" in refusal(site, "0", bundle=site.folder)
        assert "Use it with `rqd-controller`" in refusal(site, "0", bundle=site.bundle(CONTROLLER))
        assert "is not an address" in refusal(site, "0", "--bind", "7000")
        site.start("1").says("listening on")
        assert "in use by another daemon" in refusal(site, "1")
        for text, cause in [('{"role": [], "version": 1}', "role"), ("{", "is damaged")]:
            (site.bundle("0") / "bundle.json").write_text(text)
            assert cause in refusal(site, "0")
