"""A page for whatever a run leaves behind."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.browser import NARROW
from support.results import made_up

from rqd_controller.report import style, tables
from rqd_controller.report.axes import Scale, bounded, plot
from rqd_controller.report.data import ReportData
from rqd_controller.report.page import write_report

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

ODD = {
    "nothing known": {"values": [np.nan]},
    "all zero": {"values": [0]},
    "overflowed": {"values": [np.nan, np.inf, -np.inf, 1.7e308, -1.7e308, 5e-324, 0, 1]},
    "released": {"released": True},
    "no snapshot": {"snapshots": 0},
    "one snapshot": {"snapshots": 1},
    "one node": {"nodes": 1, "liars": 0, "states": 1, "actions": 1},
    "only liars": {"liars": 7},
    "no edges": {"nodes": 30, "hears": 0},
    "long names": {"nodes": [f"greenhouse-{'温室' * k}-sensor-{k}" for k in range(16)], "hears": 15},
    "dense": {"nodes": 100, "hears": 99, "liars": 10},
}
LEFT_OUT = {
    "nothing known": ("Suspicion", "envelope", "liars"),
    "released": ("Suspicion",),
    "no snapshot": ("Suspicion", "envelope", "liars"),
    "one node": ("Suspicion", "network", "liars"),
    "no edges": ("Suspicion", "network", "liars"),
}


@pytest.mark.parametrize("case", ODD)
def test_an_odd_run_has_a_sound_page_and_tables(browser, tmp_path, case):
    result = made_up(tmp_path, **ODD[case])
    page = browser.open(write_report(result), NARROW)
    assert page.problems() == []
    assert len(page.texts("h2")) == 7 - len(LEFT_OUT.get(case, ()))
    assert not [title for title in page.texts("h2") for word in LEFT_OUT.get(case, ()) if word in title]
    assert "unknown" not in page.texts(".tiles .value")
    assert not {"nan", "inf", "None"} & set(page.evaluate("document.body.textContent").split())
    for header, rows in tables.sheets(ReportData(result)).values():
        assert all(len(list(row)) == len(header) for row in rows)


@pytest.mark.parametrize("lost", [["q.npz"], ["curves.npz"], ["q.npz", "curves.npz"]])
def test_a_page_says_which_evidence_is_lost(browser, tmp_path, lost):
    result = made_up(tmp_path)
    for name in lost:
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:100])
    page = browser.open(write_report(result))
    text = " ".join(page.texts("section p"))
    assert page.problems() == []
    assert ("No regular node left a table" in text) == ("q.npz" in lost)
    assert ("no snapshots" in text) == ("curves.npz" in lost)


@pytest.mark.parametrize(
    "size",
    [
        {"nodes": 1000, "liars": 100, "snapshots": 201, "hears": 30, "events": 5000},
        {"nodes": 12, "liars": 9, "snapshots": 1001, "hears": 11, "states": 250_000, "events": 5000},
        {"nodes": ["x" * 5000 + str(k) for k in range(200)], "hears": 7},
    ],
    ids=["nodes", "pairs and snapshots", "names"],
)
@pytest.mark.slow
def test_a_page_is_at_most_10_mb(tmp_path, size):
    assert write_report(made_up(tmp_path, **size)).stat().st_size < 10e6


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.floats(), max_size=5), st.lists(st.floats(), max_size=2))
def test_a_scale_holds_any_values_in_order(values, usual):
    amounts = np.abs(values)
    for scale, held in ((Scale.of_values(values, usual=usual), values), (Scale.of_amounts(amounts), amounts)):
        with style.styled():
            axes = plot(Scale(0, 1), scale, "")
        low, high = axes.get_ylim()
        assert np.all(np.diff([low, *bounded(sorted(value for value in held if value == value)), high]) >= 0)
        assert np.isfinite(axes.transData.transform([(0, low), (0, high)])).all()
        labels = [scale.label(tick) for tick in axes.get_yticks() if low <= tick <= high]
        assert 2 <= len(set(labels)) == len(labels) <= 9
