"""0 and 1 come only from a verdict."""

import json
import resource
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from support.by_hand import until
from support.lab import tiny

from rqd_controller.cli import main
from rqd_controller.runners import lifecycle
from rqd_node import DISTRIBUTION

RQD = [sys.executable, "-m", "rqd_controller"]


@pytest.mark.parametrize(
    ("error", "words"), [(KeyError("x"), "a bug in rqd"), (MemoryError(), "memory has run out")]
)
def test_our_own_fault_has_status_4(tmp_path, monkeypatch, capsys, error, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(lifecycle, "judge", fail)
    assert main(["simulate", "--set", "sampling.sweeps=2", "--out", str(tmp_path), "--json"]) == 4
    assert words in json.loads(capsys.readouterr().out)["error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "limit", "value", "words"),
    [
        ("run", resource.RLIMIT_NOFILE, 40, "ulimit -n"),
        ("simulate", resource.RLIMIT_FSIZE, 9000, "ulimit -f"),
        ("run", resource.RLIMIT_FSIZE, 9000, "File too large"),
    ],
)
def test_so_has_a_machine_that_runs_out(tmp_path, command, limit, value, words):
    (tmp_path / "net.json").write_text(json.dumps(tiny(record={"snapshots": 40})))
    done = subprocess.run(
        [*RQD, command, "net.json", "--no-report"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(limit, (value, value)),
    )
    assert done.returncode == 4 and "Traceback" not in done.stderr
    assert words in done.stderr or "ulimit" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "run"])
def test_ctrl_c_ends_a_plug_in_that_hangs(tmp_path, command):
    code = (
        "import time\ndef pull(*_):\n    open(MARK, 'w').close()\n    time.sleep(1e4)\nmake = lambda: pull\n"
    )
    (tmp_path / "stuck.py").write_text(code + f"MARK = {str(tmp_path / 'hangs')!r}")
    # With this deadline it would take an hour to end by itself.
    experiment = tiny(defence={"python": "stuck:make"}, graph={"complete": 2}, timing={"deadline": 720})
    (tmp_path / "net.json").write_text(json.dumps(experiment))
    with subprocess.Popen([*RQD, command, "net.json", "--no-report"], cwd=tmp_path) as process:
        try:
            until(Path(tmp_path / "hangs").exists)
            process.send_signal(signal.SIGINT)
            assert process.wait(120) in (2, 3)
        finally:
            process.kill()


@pytest.mark.parametrize("module", ["rqd_controller", "rqd_controller.controller", "rqd_node"])
def test_each_command_has_a_version(module):
    printed = subprocess.check_output([sys.executable, "-m", module, "--version"], text=True)
    assert printed.split()[1] == version(DISTRIBUTION)
