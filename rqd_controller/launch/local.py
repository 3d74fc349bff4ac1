"""One process per daemon, on loopback.

The daemons share one pipe as their standard input, and stop when it closes. So none outlives the launcher,
however that ends.
"""

import os
import select
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from rqd_controller.experiment.bundles import Bundles, Layout, Place, write_bundles
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.schema import Experiment
from rqd_controller.folder import RunFolder
from rqd_controller.launch.deploy.needs import copy_files
from rqd_controller.launch.interruption import Interruption
from rqd_controller.launch.progress import Progress
from rqd_node.daemon.process import allow_many_files

GRACE = 10.0
"""The seconds that a daemon has to save its table and close its devices before it is killed."""
_POLL = 0.01
_BAD_INPUT = 2


@dataclass(frozen=True)
class Crash:
    reason: str
    is_bad_input: bool


@dataclass(frozen=True)
class _Child:
    label: str
    process: subprocess.Popen[bytes]
    log: Path

    def crash(self) -> Crash | None:
        if not (status := self.process.poll()):
            return None
        if status < 0 or status > 128:
            return Crash(f"The {self.label} was ended by {signal.Signals(abs(status) % 128).name}.", False)
        last = (self.log.read_text("utf-8", "replace").strip().splitlines() or [""])[-1]
        return Crash(
            f"The {self.label} stopped: {last.partition(': error: ')[2] or last}", status == _BAD_INPUT
        )


def run_daemons(
    experiment: Experiment,
    plan: Plan,
    folder: RunFolder,
    interruption: Interruption,
    progress: Progress,
    under_way: Callable[[], None],
) -> Crash | None:
    """Returns when no daemon is left. `under_way` is called once, when the first block is out."""
    allow_many_files()
    with ExitStack() as stack:
        places = [_reserve(stack) for _ in range(1 + len(plan.briefs))]
        layout = Layout(
            places[0], dict(zip(plan.briefs, places[1:], strict=True)), upload=False, stay="nobody"
        )
        (home := folder.path.absolute() / "bundles").mkdir(0o700)
        stack.callback(shutil.rmtree, home, ignore_errors=True)
        bundles = _write(experiment, plan, layout, home)
        children: list[_Child] = []
        stack.callback(_reap, children)
        lifeline, ours = os.pipe()
        stack.callback(os.close, lifeline)
        stack.callback(os.close, ours)
        children.append(_start("controller", bundles.controller, folder.controller, lifeline))
        for name, bundle in bundles.nodes.items():
            if not interruption.signal:
                children.append(_start(f'daemon of node "{name}"', bundle, folder.node(name), lifeline))
        return _watch(children, interruption, progress, under_way)


def _reserve(stack: ExitStack) -> Place:
    """A port that is bound but not listened on: the kernel hands it to nobody, yet a daemon can take it."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    address = f"127.0.0.1:{holder.getsockname()[1]}"
    return Place(address, address)


def _write(experiment: Experiment, plan: Plan, layout: Layout, home: Path) -> Bundles:
    bundles = write_bundles(experiment, plan, layout, home)
    copy_files(experiment.controller, ("controller",), experiment.folder, bundles.controller)
    for name, entry in experiment.nodes.items():
        copy_files(entry, ("nodes", name), experiment.folder, bundles.nodes[name])
    return bundles


def _start(label: str, bundle: Path, state: Path, lifeline: int) -> _Child:
    # A daemon that is started by hand in this one's place then writes to the run folder too.
    (bundle / "state").symlink_to(state.absolute())
    is_controller = label == "controller"
    module = "rqd_controller.broadcast" if is_controller else "rqd_node"
    with (state / "log").open("ab") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, bundle, "--launched"],
            stdin=lifeline,
            stdout=subprocess.PIPE if is_controller else log,
            stderr=log,
            # Plug-ins are found wherever the caller finds them.
            env=os.environ
            | {"PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)},
            # Ctrl-C is for the launcher alone.
            process_group=0,
        )
    return _Child(label, process, state / "log")


def _watch(
    children: list[_Child], interruption: Interruption, progress: Progress, under_way: Callable[[], None]
) -> Crash | None:
    controller, *nodes = children
    assert controller.process.stdout is not None
    output, position = controller.process.stdout.fileno(), 0
    poll = select.poll()
    poll.register(output, select.POLLIN)
    while not interruption.signal:
        if poll.poll(1000 * _POLL * (1 + len(nodes) // 10)):
            # A plant may print too.
            lines = [line for line in os.read(output, 2**16).split(b"\n")[:-1] if line.startswith(b"at ")]
            if lines and lines[-1][3:].isdigit() and (latest := int(lines[-1][3:])):
                if not position:
                    under_way()
                progress.show(position := latest)
        if crash := next(filter(None, map(_Child.crash, children)), None):
            return crash
        if controller.process.returncode is not None or all(n.process.returncode is not None for n in nodes):
            break
    return None


def _reap(children: list[_Child]) -> None:
    limit = monotonic() + GRACE
    for child in children:
        if child.process.poll() is None:
            os.killpg(child.process.pid, signal.SIGCONT)
    for child in children:
        with child.process:
            while child.process.poll() is None and monotonic() < limit:
                select.select([], [], [], _POLL / 4)
            if child.process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(child.process.pid, signal.SIGKILL)
