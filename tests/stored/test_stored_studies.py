"""A hunt's folder and a grid's folder, as version 0.2.0 wrote them, without their pages."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from support.by_hand import rqd

from rqd_controller import grid, hunt, open_run, simulate
from rqd_controller.grids.study import GridFolder

SAMPLES = Path(__file__).parent / "2"


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def hunt_folder(tmp_path):
    return shutil.copytree(SAMPLES / "hunt", tmp_path / "hunt")


def test_the_run_of_a_hunt_replays_and_its_worst_file_keeps_its_bits(hunt_folder):
    findings = json.loads((hunt_folder / "hunt.json").read_bytes())
    stored = open_run(hunt_folder / "run").q
    judged = json.loads(rqd("judge", hunt_folder / "run", "--json").stdout)
    assert (judged["verdict"], judged["replay"]["status"]) == (findings["verdict"], "exact")
    again = simulate(hunt_folder / "worst.yaml", keep=False)
    assert again.q.tobytes() == stored.tobytes()
    assert again.bias == pytest.approx(findings["figure"], rel=1e-9)


@pytest.mark.slow
def test_a_new_hunt_has_every_key_column_and_catalogue_figure_of_the_stored_one(hunt_folder, tmp_path):
    before = json.loads((hunt_folder / "hunt.json").read_bytes())
    after = hunt(hunt_folder / "experiment.yaml", aim="bias", budget=12, out=tmp_path / "again")
    assert before.keys() <= after.summary.keys()
    assert {name: after.catalogue[name] for name in before["catalogue"]} == pytest.approx(before["catalogue"])
    columns = list(rows_of(hunt_folder / "trials.csv")[0])
    assert list(rows_of(after.folder / "trials.csv")[0])[: len(columns)] == columns


@pytest.mark.slow
def test_a_grid_folder_opens_whole(tmp_path):
    folder = shutil.copytree(SAMPLES / "grid", tmp_path / "grid")
    rows = rows_of(folder / "results.csv")
    recorded = GridFolder(folder).study().recorded()
    assert [outcome.figures["bias"] for _, outcome in recorded] == [float(row["bias"]) for row in rows]
    done = rqd("report", folder, "--export", "csv")
    assert done.returncode == 0, done.stderr
    assert "8 cells in the simulator: 8 pass." in (folder / "report.html").read_text("utf-8")
    means = [row for row in rows_of(folder / "export/means.csv") if row["measure"] == "bias"]
    assert [(row["defence"], row["mean"]) for row in means] == [(row["defence"], row["bias"]) for row in rows]


@pytest.mark.slow
def test_a_grid_goes_on_in_its_stored_folder_with_the_same_table(tmp_path):
    folder = shutil.copytree(SAMPLES / "grid", tmp_path / "grid")
    stored = rows_of(folder / "results.csv")
    grid(SAMPLES / "grid.yaml", out=folder)
    for before, after in zip(stored, rows_of(folder / "results.csv"), strict=True):
        assert list(after)[: len(before)] == list(before)
        for key in ("costs.noise", "liars.attack", "defence", "seed", "verdict", "disagreement", "bias"):
            assert after[key] == before[key]
        # The target comes from a linear solve, which another processor may round otherwise.
        assert float(after["q_error"]) == pytest.approx(float(before["q_error"]), rel=1e-9)
