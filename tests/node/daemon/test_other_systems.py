"""The documented rules of macOS and of NFS, imposed on Linux in every process of a run."""

import json
import os
import subprocess
import sys

import pytest
from support.by_hand import CONTROLLER, by_hand, small_experiment
from support.lab import tiny

MACOS = """
import resource, socket
# A bound port is refused to every other socket, whatever SO_REUSEADDR says.
_set = socket.socket.setsockopt
socket.socket.setsockopt = lambda s, *a: a[:2] == (socket.SOL_SOCKET, socket.SO_REUSEADDR) or _set(s, *a)
# There is no hard limit on open files to be seen, and yet a high one is refused.
_get, _limit, FILES = resource.getrlimit, resource.setrlimit, resource.RLIMIT_NOFILE
_limit(FILES, (20, _get(FILES)[1]))
resource.getrlimit = lambda what: (_get(what)[0], 2**63 - 1) if what == FILES else _get(what)
def setrlimit(what, limits):
    if limits[0] > 4096:
        raise ValueError("current limit exceeds maximum limit")
    _limit(what, (limits[0], _get(what)[1]))
resource.setrlimit = setrlimit
"""
NFS = """
import errno, fcntl, os
_flock = fcntl.flock
def flock(file, how):
    if how & fcntl.LOCK_EX and fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        raise OSError(errno.EBADF, "Bad file descriptor")
    _flock(file, how)
fcntl.flock = flock
"""


def under(rules, folder):
    (folder / "site").mkdir()
    (folder / "site" / "sitecustomize.py").write_text(rules)
    return os.environ | {"PYTHONPATH": str(folder / "site")}


@pytest.mark.slow
@pytest.mark.parametrize("rules", [MACOS, NFS], ids=["macOS", "NFS"])
def test_a_run_passes(tmp_path, rules):
    (tmp_path / "net.json").write_text(json.dumps(tiny()))
    command = [sys.executable, "-m", "rqd_controller", "run", "net.json", "--no-report"]
    done = subprocess.run(command, cwd=tmp_path, env=under(rules, tmp_path), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_locks_still_hold_on_nfs(tmp_path):
    env = under(NFS, tmp_path)
    with by_hand(tmp_path, small_experiment()) as site:
        site.start(CONTROLLER, env=env).says("listening on")
        site.start(CONTROLLER, env=env).says("in use by another daemon")


@pytest.mark.parametrize(("error", "status"), [("FileNotFoundError", 1), ("TypeError", 2)])
def test_only_a_device_that_is_absent_ends_its_daemon_so_that_systemd_restarts_it(tmp_path, error, status):
    (tmp_path / "probe.py").write_text(f"def make():\n    raise {error}")
    experiment = small_experiment(sampling={"walk": 5}, timing={"pace": 1}, costs={"sensor": "probe:make"})
    (tmp_path / "net.json").write_text(json.dumps(experiment))
    with by_hand(tmp_path, tmp_path / "net.json") as site:
        assert site.start("0").wait() == status
