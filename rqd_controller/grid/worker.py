"""What runs inside a Dask worker: it hands each cell to a runner, and notices when the runner dies."""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from tempfile import TemporaryFile

from rqd_controller.grid.study import Outcome

IDLE = 10
"""The seconds for which a runner waits for the next cell. Starting one takes about a second."""
LAST_OUTPUT = 4000


class Runner:
    def __init__(self, grid: str) -> None:
        self.grid = grid
        self._socket, theirs = socket.socketpair()
        self._output = TemporaryFile()  # noqa: SIM115
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "rqd_controller.grid.runner", str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                # Ctrl-C is for the command alone, which then dismisses its runners. A session of their own
                # would do that too, but Linux would then ignore `nice`.
                process_group=0,
            )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def run(self, request: bytes, files: bytes) -> bytes | None:
        """The outcome as JSON, or None if the process died."""
        with suppress(EOFError, OSError), Connection(os.dup(self._socket.fileno())) as link:
            link.send_bytes(request)
            link.send_bytes(files)
            return link.recv_bytes()
        return None

    def hang_up(self) -> int:
        """End the process, also in the middle of a cell. Returns its exit status."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        return self._process.wait()

    def obituary(self) -> Outcome:
        status = self.hang_up()
        how = f"with exit status {status}" if status >= 0 else f"by a signal ({signal.strsignal(-status)})"
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - LAST_OUTPUT))
        output = self._output.read().decode(errors="replace")
        return Outcome(verdict="crashed", reasons=(f"The cell's process ended {how}.",), trace=output)

    def close(self) -> None:
        self.hang_up()
        self._socket.close()
        self._output.close()


_lock = threading.Lock()
_busy: set[Runner] = set()
_idle: dict[Runner, threading.Timer] = {}
_dismissed: set[str] = set()


def run_cell(grid: str, request: bytes, files: bytes, has_code: bool) -> bytes:
    """Dask's task. `grid` tells the commands that share a cluster apart."""
    runner = _hire(grid)
    outcome = runner.run(request, files)
    # A user's module could carry state over to the next cell, so no runner is used after one.
    reusable = outcome is not None and not has_code
    outcome = outcome or runner.obituary().model_dump_json().encode()
    with _lock:
        _busy.discard(runner)
        if reusable and grid not in _dismissed:
            _idle[runner] = timer = threading.Timer(IDLE, _retire, [runner])
            timer.daemon = True
            timer.start()
            return outcome
    runner.close()
    return outcome


def _hire(grid: str) -> Runner:
    with _lock:
        if grid in _dismissed:
            raise RuntimeError("the grid was stopped")
        if runner := next((each for each in _idle if each.grid == grid and each.is_alive), None):
            _idle.pop(runner).cancel()
        runner = runner or Runner(grid)
        _busy.add(runner)
    return runner


def _retire(runner: Runner) -> None:
    with _lock:
        if _idle.pop(runner, None) is None:
            return
    runner.close()


def dismiss(grid: str) -> None:
    """Stop this worker's part in a grid."""
    with _lock:
        _dismissed.add(grid)
        runners = [runner for runner in [*_busy, *_idle] if runner.grid == grid]
    for runner in runners:
        runner.hang_up()
        _retire(runner)
