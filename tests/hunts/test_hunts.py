"""Whole hunts, with their child processes."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.browser import NARROW, WIDE

from rqd_controller import hunt, load, run, simulate
from rqd_controller.cli import main
from rqd_controller.hunts.description import on_breach

pytestmark = pytest.mark.slow

SMALL = {
    "world": {"random": {"states": 3, "actions": 2}, "actions": ["<script>", "=go"]},
    "sampling": {"sweeps": 24},
    "graph": {"complete": 5},
    "costs": {"spread": 0.5},
    "nodes": {"4": {"attack": "split"}},
    "record": {"snapshots": 6},
}


@pytest.fixture
def flawed(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("flawed.py"), tmp_path)
    monkeypatch.chdir(tmp_path)


def test_it_finds_a_planted_flaw_and_the_one_liar_that_it_needs(flawed, tmp_path):
    settings = {
        "graph.complete": 9,
        "discount": 0.5,
        "defence": {"python": "flawed:Backdoor"},
        "nodes": {"7": {"attack": "edge"}, "8": {"attack": "edge"}},
        "faults": [{"kind": "drop", "rate": 0.05}],
    }
    found = hunt(SMALL, settings=settings, aim="q_error", budget=64, out="out")
    assert found.figure > 3 * max(found.catalogue.values())
    assert (found.liars, found.verdict, found.shrunk, found.confirmed) == (["7"], "fail", True, True)
    (tmp_path / "flawed.py").unlink()
    moved = shutil.move("out", "moved")
    assert not load(Path(moved, "worst.yaml")).faults
    assert run(Path(moved, "worst.yaml"), keep=False).q_error == found.figure


def test_a_count_repeats_on_one_worker_and_on_a_cluster(tmp_path):
    options = {"aim": "bias", "budget": 28, "vary": "nodes,links", "seed": 5}
    first = hunt(SMALL, out=tmp_path / "first", workers=1, **options)
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as local:
        second = hunt(SMALL, out=tmp_path / "second", scheduler=local.scheduler_address, **options)
    for name in ("worst.yaml", "trials.csv", "hunt.json"):
        assert (first.folder / name).read_bytes() == (second.folder / name).read_bytes()
    trials, entries = pd.DataFrame(first.columns()), pd.DataFrame(first.columns("catalogue"))
    assert (trials.stage != "catalogue").sum() <= 28
    assert trials.scenario.str.contains("fault").any()
    assert {"silent", "slow", "flood", "aimed"} < set(entries.attack)
    assert first.figure == first.result.bias >= entries.figure.max()
    assert np.isfinite(first.result.q).all()
    page = (first.folder / "report.html").read_text("utf-8")
    assert "no bound" in page and "<script>" not in page


def test_the_page_shows_the_winner_beside_the_catalogue_and_the_search(browser, tmp_path):
    found = hunt(SMALL, aim="bias", budget=8, out=tmp_path)
    for width in (WIDE, NARROW):
        page = browser.open(found.folder / "report.html", width)
        assert page.problems() == [] and page.texts("script") == []
        assert {"worst found", *found.catalogue} <= set(page.texts("#catalogue text"))
        assert len(page.figures()) == 2 and set(found.description) <= set(page.texts("li, p"))


@pytest.mark.parametrize(("value", "word"), [(1e6, "broke the envelope"), (1.7e308, "overflowed")])
def test_the_summary_says_when_the_worst_run_left_the_envelope(value, word):
    settings = {"defence": "none", "nodes.4.attack": {"kind": "constant", "value": value}}
    result = simulate(
        SMALL, settings=settings | {"step_size.consensus": 1.5 if value > 1e6 else 0.1}, keep=False
    )
    assert word in on_breach(result)[0]
    assert on_breach(simulate(SMALL, keep=False)) == []


def test_a_hunt_passes_that_on(tmp_path):
    found = hunt(SMALL, settings={"defence": "none"}, aim="q_error", budget=0, out=tmp_path)
    assert "The worst run" in found.notes[0]


def test_against_trim_it_reaches_the_ceiling_and_says_what_the_lies_add(tmp_path, capsys):
    assert main(["hunt", "--budget", "4", "--out", str(tmp_path), "--workers", "1"]) == 0
    found = json.loads((tmp_path / "hunt.json").read_bytes())
    assert found["ceiling"] == {"policy_loss": pytest.approx(0.192, abs=1e-3), "exact": True}
    assert found["figure"] == pytest.approx(found["ceiling"]["policy_loss"], rel=0.02)
    truthful = simulate(settings={"nodes.6.attack": {"kind": "noise", "scale": 0}}, keep=False).policy_loss
    assert found["without_lies"] == pytest.approx(truthful) == found["figure"] - found["added"]
    printed = capsys.readouterr().out
    assert "Ceiling: 0.192, exact" in printed and "does not cover a liar that keeps switching" in printed


def test_against_scissor_it_steers_and_has_no_ceiling(tmp_path):
    settings = {"seed": 2, "defence": "scissor", "sampling.sweeps": 400, "record.snapshots": 16}
    found = hunt(settings=settings, budget=200, out=tmp_path, workers=1)
    assert found.figure > 0.35 and next(iter(found.families)) == "steer"
    assert found.ceiling is None
    assert "No ceiling on the harm was computed, since it is proved only for `trim`." in found.notes


def test_it_tunes_a_users_own_attack(flawed):
    settings = {"defence": {"python": "flawed:Backdoor"}, "graph.complete": 9, "discount": 0.5, "nodes": {}}
    settings["nodes.7.attack"] = {"python": "flawed:say", "options": {"number": 1}}
    found = hunt(
        SMALL, settings=settings, aim="q_error", budget=48, tune="nodes.7.attack.options.number=-9..2100"
    )
    assert 1500 < found.tuned["settings"]["nodes.7.attack.options.number"] <= 2000
    assert found.figure >= found.tuned["figure"] > 100 * found.catalogue["as written"]


def test_a_trial_that_crashes_is_reported_and_the_hunt_goes_on(flawed):
    settings = {"defence": {"python": "flawed:Brittle"}, "nodes.4.attack": "edge"}
    found = hunt(SMALL, settings=settings, budget=0)
    assert found.catalogue["constant"] is None and found.catalogue["alie"] is not None
    assert any("crashed" in note and "exit status 7" in note for note in found.notes)


def test_ctrl_c_keeps_the_worst_so_far_and_needs_no_dask(tmp_path):
    (tmp_path / "small.json").write_text(json.dumps(SMALL))
    without_dask = (
        "import sys; sys.modules.update(dask=None, distributed=None); import rqd_controller.__main__"
    )
    arguments = ["hunt", "small.json", "--out", "out", "--budget", "1h", "--json"]
    with subprocess.Popen(
        [sys.executable, "-c", f"{without_dask}; sys.exit(rqd_controller.cli.main())", *arguments],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stderr if line.startswith("Worst so far"))
        process.send_signal(signal.SIGINT)
        found = json.loads(process.communicate()[0])
    assert (process.returncode, found["interrupted"], found["confirmed"]) == (3, True, True)
    assert found["policy_loss"] == found["figure"] >= found["catalogue"]["as written"]
    assert all((tmp_path / found[key]).exists() for key in ("worst", "report", "run"))


def test_a_time_that_is_too_short_for_the_catalogue_says_so(tmp_path):
    found = hunt(SMALL, budget="1ms", workers=1, out=tmp_path, settings={"sampling.sweeps": 400})
    assert found.catalogue["as written"] is not None and found.catalogue["flood"] is None
    assert "The catalogue did not get to" in found.notes[0]
    assert "only 0 trials beyond the catalogue" in found.notes[1]
