"""Defences face the same liars, a cell without a liar is marked, and the exports survive pandas."""

import json
from pathlib import Path

import pandas as pd
import pytest

from rqd_controller import check, grid, load
from rqd_controller.cli import main
from rqd_controller.grids import figures, page
from rqd_controller.grids.cells import variants_of
from rqd_controller.grids.file import read_grid
from rqd_controller.grids.study import GridFolder

CASES = Path(__file__).parent / "cases"


def charts_of(folder):
    sections = page.sections(GridFolder(folder).study())
    return {chart.name: chart for section in sections for chart in section.charts}


@pytest.mark.slow
def test_defences_face_the_same_liars_and_the_table_and_the_cell_name_them(tmp_path, capsys):
    grid(CASES / "paired.yaml", out=tmp_path / "out", workers=1)
    table = pd.read_csv(tmp_path / "out/results.csv")
    liars = [json.loads(names) for names in table.lying_nodes]
    assert liars[:2] == liars[2:] and list(map(len, liars)) == [2] * 4
    assert main(["grid", str(CASES / "paired.yaml"), "--cell", "4"]) == 0
    cell = tmp_path / "cell.yaml"
    cell.write_text(capsys.readouterr().out)
    assert f"# The liars: {json.dumps(liars[3])}." in cell.read_text()
    assert check(cell, time_limit=0).liars == liars[3]


@pytest.mark.parametrize(
    ("defences", "placed_for"),
    [
        ([{"kind": "trim", "f": 2}, "none", "median"], [None, 2, 2]),
        ([{"kind": "trim", "f": 2}, "scissor", "none"], [1, None, None]),
        ([{"kind": "clip", "guard": 3}, {"kind": "trim", "f": 0}], [None, 3]),
        (["none", "clip"], [None, None]),
    ],
)
def test_liars_are_placed_for_the_least_f_that_a_defence_declares(tmp_path, defences, placed_for):
    base = load(CASES / "base.yaml", {"liars": {"count": 1, "attack": "split"}})
    written = {"base": base.model_dump(exclude_defaults=True), "cases": {}}
    written["base"]["liars"]["attack"] = "split"
    written["cases"] = {str(number): {"defence": each} for number, each in enumerate(defences)}
    (tmp_path / "grid.json").write_text(json.dumps(written))
    assert [each.experiment.liars.f for each in variants_of(read_grid(tmp_path / "grid.json"))] == placed_for


@pytest.fixture(scope="module")
def no_attack(tmp_path_factory):
    return grid(CASES / "no-attack.yaml", out=tmp_path_factory.mktemp("no-attack"), workers=1).folder


def test_no_row_is_lost_to_the_defaults_of_pandas(no_attack):
    assert main(["report", str(no_attack), "--export", "csv"]) == 0
    for name in ("results.csv", "export/means.csv", "export/curves.csv"):
        table = pd.read_csv(no_attack / name)
        assert table.groupby("nodes.6.attack").size().tolist() == [len(table) // 2] * 2


def test_a_cell_without_a_liar_is_marked_and_the_floor_is_shown(no_attack):
    floors = (
        pd.read_csv(no_attack / "results.csv").groupby("nodes.6.attack", sort=False).policy_loss_centralised
    )
    assert main(["report", str(no_attack), "--export", "csv,tex"]) == 0
    means = pd.read_csv(no_attack / "export/means.csv").query("measure == 'policy_loss'")
    assert means.other_target.tolist() == [1, 0]
    assert means.floor.tolist() == pytest.approx(floors.mean().tolist())
    assert (no_attack / "export/table-policy-loss-1.tex").read_text().count(r"\diamond") == 1

    charts = charts_of(no_attack)
    heat = charts["heat-policy-loss-1"]
    assert heat.legend == [figures.OTHER_TARGET]
    assert [int(line.get_ydata()[0]) for line in heat.axes.lines] == [0]
    assert heat.axes.collections[0].get_array()[:, -1].tolist() == pytest.approx(floors.mean().tolist())
    assert figures.CENTRALISED in charts["curves-policy-loss-1-1"].legend
    assert "target" in charts["curves-policy-loss-1-1"].note and not charts["curves-policy-loss-1-2"].note


@pytest.mark.slow
def test_labels_that_pandas_takes_for_missing_survive_in_every_export(tmp_path):
    defences = [{"kind": "trim", "label": "NA"}, {"kind": "none", "label": "None"}]
    found = grid({"base": str(CASES / "base.yaml"), "grid": {"defence": defences}}, out=tmp_path, workers=1)
    assert main(["report", str(found.folder), "--export", "csv"]) == 0
    assert pd.read_csv(tmp_path / "results.csv").defence.tolist() == ["'NA", "'None"]
    pairs = pd.read_csv(tmp_path / "export/pairs.csv")
    assert pairs.groupby(["panel", "row", "first", "second"]).size().sum() == len(pairs) > 0
