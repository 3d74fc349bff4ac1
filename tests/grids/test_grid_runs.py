"""`rqd grid` as a user runs it, on local cores and on a real Dask cluster."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
import pytest
from support.browser import NARROW, WIDE, in_a_spreadsheet

import rqd_controller
from rqd_controller.files.documents import read_document

RQD = [sys.executable, "-m", "rqd_controller"]
DASK = Path(sys.executable).with_name("dask")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SMALL = {
    "world": {"random": {"states": 4, "actions": 2}},
    "sampling": {"sweeps": 40},
    "graph": {"complete": 5},
    "costs": {"spread": 0.3},
    "record": {"snapshots": 4},
}
PLUGIN = """
import os, pathlib, signal, time

class Liar:
    def __init__(self, act):
        self.tell = lambda view, neighbour: act()

def make(how, gate=None):
    def wait():
        pathlib.Path(gate + ".reached").write_text(str(os.getpid()))
        while not os.path.exists(gate):
            time.sleep(0.05)
    acts = {"tell": lambda: 5.0, "raise": lambda: 1 / 0, "die": lambda: os.kill(os.getpid(), signal.SIGKILL)}
    return Liar(acts.get(how, wait))
"""


def written(folder, **grid):
    (folder / "liars.py").write_text(PLUGIN)
    (folder / "grid.json").write_text(json.dumps({"base": SMALL} | grid))
    return folder / "grid.json"


def liar(how, **options):
    return {"nodes.4.attack": {"python": "liars:make", "options": {"how": how, **options}}}


def rqd(*arguments):
    return subprocess.run([*RQD, *map(str, arguments)], capture_output=True, text=True)


@contextmanager
def started(*command, **options):
    with subprocess.Popen(list(map(str, command)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def until(condition):
    deadline = time.monotonic() + 240
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def results(out):
    with (out / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def records(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob("cells/[!.]*.json")}


@pytest.fixture(scope="module")
def cut_down(tmp_path_factory):
    """The shipped grid with fewer attacks, seeds and sweeps, run on local cores."""
    folder = tmp_path_factory.mktemp("cut-down")
    grid = read_document(Path(__file__).parents[2] / "configs/grids/attacks.yaml").data
    grid["grid"] |= {"nodes.4.attack": ["constant", "alie"], "sampling.sweeps": [60]}
    (folder / "grid.json").write_text(json.dumps(grid | {"seeds": 2}))
    done = rqd("grid", folder / "grid.json", "--out", folder / "out", "--json")
    assert done.returncode == 0, done.stderr
    return folder, done


def test_a_fail_is_a_result_like_any_other(cut_down):
    folder, done = cut_down
    rows, summary = results(folder / "out"), json.loads(done.stdout)
    assert [int(row["cell"]) for row in rows] == list(range(1, 33))
    assert summary["fail"] == sum(row["verdict"] == "fail" for row in rows) > 0
    assert done.stderr.splitlines()[-1] == "32 of 32 cells"
    breaches = {row["defence"]: float(row["envelope_breach"]) for row in rows[:8]}
    assert breaches["none"] > 1e5
    assert breaches["trim"] == 0


def test_a_printed_cell_repeats_its_row(cut_down, tmp_path):
    folder, _ = cut_down
    (tmp_path / "cell.yaml").write_text(rqd("grid", folder / "grid.json", "--cell", 28).stdout)
    result = rqd_controller.simulate(tmp_path / "cell.yaml", out=tmp_path / "run", report=False)
    assert float(results(folder / "out")[27]["q_error"]) == result.q_error
    assert rqd("grid", folder / "grid.json", "--cell", 33).returncode == 2


@pytest.mark.parametrize("width", [WIDE, NARROW])
def test_the_page_has_heat_maps_of_the_means_and_curves(browser, cut_down, width):
    out = cut_down[0] / "out"
    page = browser.open(out / "report.html", width)
    assert page.problems() == []
    assert len(page.texts("figure[id^=heat-]")) == 8
    assert len(page.texts("figure[id^=curves-]")) == 8
    assert len(page.texts("figure[id^=pairs-]")) == 12
    labels = page.texts("#heat-q-error-2 text")
    assert labels[:8] == ["none", "trim", "median", "clip", "defence", "constant", "alie", "attack"]
    mean = sum(float(row["q_error"]) for row in results(out)[26:28]) / 2
    assert (labels[9], labels[11]) == ("2/2 breach", "2/2 miss")
    assert float(labels[8 + 2 * 5]) == pytest.approx(mean, rel=0.05)


@pytest.mark.slow
def test_figures_and_curves_export(cut_down):
    out = cut_down[0] / "out"
    assert rqd("report", out, "--export", "svg,csv").returncode == 0
    assert len(list(out.glob("export/*.svg"))) == 8 + 8 + 12
    with (out / "export/curves.csv").open() as file:
        last = [row for row in csv.DictReader(file) if row["measure"] == "q_error"][-1]
    errors = [float(row["q_error"]) for row in results(out)[-2:]]
    assert float(last["mean"]) == pytest.approx(sum(errors) / 2)
    assert float(last["low"]) <= min(errors) < max(errors) < float(last["high"])


@pytest.mark.slow
def test_real_daemons_give_the_simulators_figures(tmp_path):
    grid = written(tmp_path, cases={"own": liar("tell")})
    assert rqd("grid", grid, "--out", tmp_path / "real", "--daemons").returncode == 0
    assert rqd("grid", grid, "--out", tmp_path / "simulated").returncode == 0
    (real,), (simulated,) = results(tmp_path / "real"), results(tmp_path / "simulated")
    assert (bool(real["seconds"]), bool(simulated["seconds"])) == (True, False)
    assert real["q_error"] == simulated["q_error"]


def test_a_crashed_cell_is_recorded_and_tried_again_and_names_stay_text(browser, tmp_path):
    cases = {"<script>": liar("die"), "=1+1": liar("tell"), "raises": liar("raise"), "</svg>": {}}
    grid, out = written(tmp_path, cases=cases), tmp_path / "out"
    assert rqd("grid", grid, "--out", out).returncode == 3
    rows, before = results(out), records(out)
    assert [row["verdict"] for row in rows] == ["crashed", "pass", "crashed", "pass"]
    assert "by a signal" in rows[0]["reasons"]
    assert "ZeroDivisionError" in rows[2]["reasons"]
    assert {("text", name) for name in cases} <= set(in_a_spreadsheet(out / "results.csv"))
    page = browser.open(out / "report.html", NARROW)
    assert page.problems() == []
    assert set(cases) <= set(page.texts("#heat-policy-loss-1 text"))
    assert page.texts("td[data-label=Settings]") == ["case <script>, seed 1", "case raises, seed 1"]
    assert "Running 2 of 4 cells" in rqd("grid", grid, "--out", out).stderr
    assert len(before.items() & records(out).items()) == 2


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_grid_leaves_no_process_and_goes_on(tmp_path, interruption):
    gate, out = tmp_path / "gate", tmp_path / "out"
    grid = written(tmp_path, cases={"quick": {}, "stuck": liar("wait", gate=str(gate))})
    command = [*RQD, "grid", grid, "--out", out, "--workers", 2]
    with started(*command, stderr=subprocess.PIPE) as process:
        until(lambda: records(out) and gate.with_suffix(".reached").exists())
        children = psutil.Process(process.pid).children(recursive=True)
        if interruption == signal.SIGINT:
            assert "another grid is writing" in rqd("grid", grid, "--out", out).stderr
        process.send_signal(interruption)
        if process.wait() != -signal.SIGKILL:
            assert (process.returncode, [row["case"] for row in results(out)]) == (3, ["quick"])
            assert "Traceback" not in process.stderr.read()
    until(lambda: all(map(has_ended, children)))
    before = records(out)
    gate.touch()
    assert rqd("grid", grid, "--out", out).returncode == 0
    assert before.items() < records(out).items()
    assert len(results(out)) == 2


@pytest.mark.slow
def test_a_torn_record_is_run_again(tmp_path):
    grid, out = written(tmp_path, seeds=2), tmp_path / "out"
    rqd("grid", grid, "--out", out)
    before = results(out)
    next(out.glob("cells/*.json")).write_text('{"version": 1, "verd')
    assert "Running 1 of 2 cells" in rqd("grid", grid, "--out", out).stderr
    assert results(out) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["results.csv", "study.json"])
def test_a_folder_of_something_else_is_left_alone(tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text('{"version": 1}')
    assert rqd("grid", written(tmp_path), "--out", tmp_path / "out").returncode == 2
    assert [(path.name, path.read_text()) for path in (tmp_path / "out").iterdir()] == [
        (name, '{"version": 1}')
    ]


@pytest.mark.slow
def test_only_a_scheduler_needs_dask(tmp_path):
    script = (
        "import sys; sys.modules['distributed'] = None; from rqd_controller.cli import main; exit(main())"
    )
    command = [sys.executable, "-c", script, "grid", written(tmp_path), "--out", tmp_path / "out"]
    done = subprocess.run([*command, "--scheduler", "tcp://127.0.0.1:1"], capture_output=True, text=True)
    assert (done.returncode, "[grid]" in done.stderr) == (2, True)
    assert subprocess.run(command).returncode == 0
    assert [row["verdict"] for row in results(tmp_path / "out")] == ["pass"]


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_named(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        done = rqd("grid", written(tmp_path), "--out", tmp_path / "out", "--scheduler", address)
    assert (done.returncode, f"cannot reach a Dask scheduler at {address}" in done.stderr) == (2, True)


@contextmanager
def cluster(folder, workers):
    """`dask scheduler` and `dask worker`s, which work in a folder of their own."""
    folder.mkdir()
    card = folder / "scheduler.json"
    local = [*LOOPBACK, "--scheduler-file", card]
    options = {"cwd": folder, "env": os.environ | {"TMPDIR": str(folder)}}
    with ExitStack() as stack:
        scheduler = stack.enter_context(started(DASK, "scheduler", "--port", 0, *local, **options))
        until(lambda: card.exists() and card.read_text().endswith("}"))
        worker = [DASK, "worker", "--nthreads", 1, "--no-nanny", *local]
        processes = [stack.enter_context(started(*worker, **options)) for _ in range(workers)]
        yield json.loads(card.read_text())["address"], scheduler, processes


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_identical_results(cut_down, tmp_path):
    folder, out = cut_down[0], tmp_path / "out"
    with (
        cluster(tmp_path / "cluster", workers=2) as (address, _, workers),
        started(*RQD, "grid", folder / "grid.json", "--out", out, "--scheduler", address) as process,
    ):
        until(lambda: len(records(out)) >= 16)
        runner = next(child for worker in workers for child in psutil.Process(worker.pid).children())
        runner.parent().kill()
        assert len(records(out)) < 32
        assert process.wait() == 0
        until(lambda: has_ended(runner))
    assert (out / "results.csv").read_bytes() == (folder / "out/results.csv").read_bytes()


@pytest.mark.slow
def test_workers_need_none_of_the_users_files(tmp_path):
    (own := tmp_path / "own").mkdir()
    (own / "net.txt").write_text("".join(f"{a} {b}\n" for a in range(5) for b in range(a)))
    grid, out = written(own, cases={"own": liar("tell") | {"graph": {"file": "net.txt"}}}), tmp_path / "out"
    with (
        cluster(tmp_path / "cluster", workers=0) as (address, _, _),
        started(*RQD, "grid", grid, "--out", out, "--scheduler", address, stderr=subprocess.PIPE) as process,
    ):
        assert "no workers yet" in process.stderr.readline()
        own.rename(tmp_path / "gone")
        with started(DASK, "worker", address, "--no-nanny", *LOOPBACK, cwd=tmp_path / "cluster"):
            assert process.wait() == 0
    assert [row["verdict"] for row in results(out)] == ["pass"]


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_grid_with_what_there_is(tmp_path):
    gate, out = tmp_path / "gate", tmp_path / "out"
    grid = written(tmp_path, cases={"stuck": liar("wait", gate=str(gate))})
    with (
        cluster(tmp_path / "cluster", workers=1) as (address, scheduler, _),
        started(*RQD, "grid", grid, "--out", out, "--scheduler", address, stderr=subprocess.PIPE) as process,
    ):
        until(gate.with_suffix(".reached").exists)
        scheduler.kill()
        assert process.wait() == 3
        assert "lost the scheduler" in process.stderr.read()
    assert results(out) == []
