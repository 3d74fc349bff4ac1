"""Real daemons that are killed, replaced, doubled or let down by their disk."""

import json
import sys
from pathlib import Path

import psutil
import pytest
from support.by_hand import CONTROLLER, Daemon, by_hand, small_experiment, until
from support.lab import misses, replayed

from rqd_controller import run
from rqd_controller.controller.state import read_run_state
from rqd_node.daemon.store import Store
from rqd_node.errors import Damaged, InputError
from rqd_node.protocol.checkpoint import decode_checkpoint

PAIRS = 8


def endless():
    timing = {"pace": "20ms", "checkpoint": "100ms"}
    return small_experiment(graph={"complete": 2}, defence="none", sampling={"sweeps": 10**6}, timing=timing)


def position_in(checkpoint):
    return decode_checkpoint(checkpoint.read_bytes(), PAIRS).progress.position


def end_of(site):
    site.reach(site.status()["position"] + 10)
    site.ask("stop")
    site.collect()
    return replayed(site.run)


@pytest.mark.slow
def test_the_storm_passes_and_replays(tmp_path):
    run(Path(__file__).parents[3] / "configs/lab/storm.yaml", out=tmp_path, report=False)
    result = replayed(tmp_path)
    assert result.policy_loss < result.policy_loss_alone / 5
    assert [node["restarts"] for node in result.nodes.values()] == [1] * 6 + [0]
    assert read_run_state(tmp_path / "controller").incarnation == 2
    assert all(len(rounds) > 0.15 * 1500 for rounds in misses(tmp_path).values())


@pytest.mark.slow
def test_a_torn_checkpoint_falls_back_to_the_one_before(tmp_path):
    with by_hand(tmp_path, endless()) as site:
        site.start_all()
        for name in ("0", CONTROLLER):
            state = site.bundle(name) / "state"
            site.reach(site.status()["position"] + 30)
            until((state / "checkpoint.old").exists)
            assert site.daemons[name].terminate() == 0
            (state / "checkpoint").write_bytes((state / "checkpoint").read_bytes()[:-9])
            before = name and position_in(state / "checkpoint.old")
            site.start(name).says("checkpoint is damaged")
            site.daemons[name].says(f"resuming at position {before}" if name else "listening on")
        assert end_of(site).nodes["0"]["restarts"] == 1


@pytest.mark.slow
def test_a_second_daemon_is_refused_and_the_first_goes_on(tmp_path):
    with by_hand(tmp_path, endless()) as site:
        site.start_all()
        site.reach(5)
        for name, arguments in [("0", []), ("0", ["--state", tmp_path / "elsewhere"]), (CONTROLLER, [])]:
            second = site.start(name, *arguments)
            assert second.wait() == 2 and "in use by another daemon" in second.log
        assert end_of(site).nodes["0"]["restarts"] == 0


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
@pytest.mark.slow
def test_a_full_disk_is_named_and_leaves_the_last_checkpoint_whole(tmp_path):
    with by_hand(tmp_path, endless()) as site:
        site.start_all()
        site.reach(30)
        for name in ("0", CONTROLLER):
            state = site.bundle(name) / "state"
            site.daemons[name].terminate()
            whole = (state / "checkpoint").read_bytes()
            (state / "checkpoint.new").symlink_to("/dev/full")
            starved = site.start(name)
            assert starved.wait() == 1 and "Traceback" not in starved.log
            starved.says("cannot write", "No space left on device", "make room")
            assert (state / "checkpoint").read_bytes() == whole
            site.start(name).says("listening on")
        assert end_of(site).nodes["0"]["restarts"] == 2


@pytest.mark.slow
def test_under_rqd_run_a_node_is_stopped_and_replaced_by_a_liar(tmp_path):
    """The others wait for it, so the run cannot end before the liar is in."""
    experiment = small_experiment(sampling={"sweeps": 400}, timing={"pace": "10ms", "checkpoint": "100ms"})
    (file := tmp_path / "net.json").write_text(json.dumps(experiment))
    out, python = tmp_path / "run", [sys.executable, "-m"]
    daemons = [
        Daemon([*python, "rqd_controller", "run", file, "--out", out, "--no-report"], tmp_path / "log")
    ]
    try:
        until((out / "nodes/3/checkpoint").exists, lambda: daemons[0].log)
        bundle, children = str(out / "bundles/nodes/3"), psutil.Process(daemons[0].process.pid).children(True)
        (victim,) = (child for child in children if bundle in " ".join(child.cmdline()))
        victim.terminate()
        victim.wait(120)
        daemons.append(Daemon([*python, "rqd_node", bundle, "--attack", "edge"], tmp_path / "liar"))
        assert [daemon.wait() for daemon in daemons] == [0, 0], [daemon.log for daemon in daemons]
    finally:
        for daemon in daemons:
            daemon.kill()
    result = replayed(out)
    assert (result.regular, result.nodes["3"]["attack"]) == (list("012"), "edge")
    assert 0 < result.nodes["3"]["swapped_at"] < 400 and result.nodes["0"]["missed"] == 0


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ({"version": 1, "run": "b", "node": "0"}, "another run"),
        ({"version": 1, "run": "a", "node": "1"}, "another daemon"),
        ({"version": 2}, "later release"),
        ([], "another program"),
    ],
)
def test_a_state_folder_serves_one_daemon_of_one_run(tmp_path, found, words):
    (tmp_path / "identity.json").write_text(json.dumps(found))
    with pytest.raises(InputError, match=words):
        Store(tmp_path, durable=False).claim({"run": "a", "node": "0"})


def test_a_damaged_list_of_faults_is_named(tmp_path):
    (tmp_path / "faults").write_bytes(b"\0\0")
    with pytest.raises(Damaged, match="faults is damaged"):
        Store(tmp_path, durable=False).fired()
