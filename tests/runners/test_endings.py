"""However `rqd run` ends, no process stays behind, and what was learned is in the folder."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest
from support.by_hand import PATIENCE, rqd, small_experiment, tables, until

from rqd_controller import load, open_run

ENDLESS = small_experiment(graph={"complete": 3}, sampling={"sweeps": 10**9})


@contextmanager
def under_way(folder, command="run"):
    """The launcher and its daemons, once the nodes have learned something."""
    (file := folder / "endless.json").write_text(json.dumps(ENDLESS))
    arguments = [sys.executable, "-m", "rqd_controller", command, file, "--out", folder / "run", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    daemons = []
    with subprocess.Popen([*arguments, "--no-report"], **pipes) as launcher:
        try:
            lines = (line for line in launcher.stderr if " left" in line)
            while int(next(lines).split()[1].replace(",", "")) < 1000:
                pass
            daemons = psutil.Process(launcher.pid).children(recursive=True)
            yield launcher, daemons
        finally:
            for process in [launcher, *daemons]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def ending(launcher):
    output, errors = launcher.communicate(timeout=PATIENCE)
    assert launcher.returncode == 3 and "Traceback" not in errors
    return json.loads(output)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "number"), [("run", signal.SIGINT), ("run", signal.SIGTERM), ("simulate", signal.SIGINT)]
)
def test_an_interrupted_run_keeps_what_it_learned(tmp_path, command, number):
    with under_way(tmp_path, command) as (launcher, daemons):
        assert len(daemons) == (5 if command == "run" else 0)
        launcher.send_signal(number)
        result = ending(launcher)
        assert all(map(gone, daemons))
    assert (result["verdict"], result["reasons"][0]) == ("inconclusive", "The run was interrupted.")
    assert [table.all() for table in tables(tmp_path / "run").values()] == [True] * 3
    assert not list(tmp_path.rglob("secret.key"))
    (stop,) = load(tmp_path / "run/as-run.yaml").faults
    assert (stop.kind, stop.at) == ("stop", open_run(tmp_path / "run").curves["position"][-1])


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "named"), [("nodes/1", 'node "1"'), ("bundles/controller", "controller")])
def test_a_crashed_daemon_ends_the_run(tmp_path, victim, named):
    with under_way(tmp_path) as (launcher, daemons):
        next(each for each in daemons if victim in " ".join(each.cmdline())).kill()
        result = ending(launcher)
        assert all(map(gone, daemons))
    assert named in result["reasons"][0] and "SIGKILL" in result["reasons"][0]
    assert tables(tmp_path / "run")["0"].all()


@pytest.mark.slow
def test_no_daemon_outlives_a_killed_launcher(tmp_path):
    with under_way(tmp_path) as (launcher, daemons):
        daemons[1].suspend()
        until(lambda: daemons[1].status() == psutil.STATUS_STOPPED)
        launcher.kill()
        until(lambda: all(map(gone, daemons)), "the daemons to stop")
    done = rqd("judge", tmp_path / "run", "--json")
    assert (done.returncode, json.loads(done.stdout)["replay"]["status"]) == (3, "exact")
    assert [table.all() for table in tables(tmp_path / "run").values()] == [True] * 3
