"""The pages of real runs, in a browser with no network."""

import numpy as np
import pytest
from matplotlib.lines import Line2D
from support.browser import NARROW, WIDE

import rqd_controller
from rqd_controller.experiment.loader import QUICKSTART
from rqd_controller.report import history, lies, network, policies
from rqd_controller.report.data import ReportData
from rqd_controller.report.style import styled

EVERY_PAGE = {
    "q-error",
    "disagreement",
    "policy-loss",
    "envelope-1",
    "envelope-2",
    "network-trimmed",
    "lies-1",
}
EVERY_PAGE |= {"policy-learned", "policy-optimal"}
FAULTS = [
    {"kind": "drop", "rate": 0.5, "from": "20%", "until": "40%", "links": [[0, 1]]},
    {"kind": "swap", "node": 6, "at": "60%", "attack": "noise"},
]
PASS = {"sampling.sweeps": 150, "expect": {"disagreement": 0.05}}
RUNS = {
    "fail": {"defence": "none", "nodes.6.attack": "constant", "sampling.sweeps": 200},
    "hundred": {"graph": {"robust": {"nodes": 100, "r": 3}}, "sampling.sweeps": 20, "expect": None},
    "faults": {"nodes": None, "faults": FAULTS, "sampling.sweeps": 200, "expect": None},
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """By name. Each is made when it is first asked for."""
    folder = tmp_path_factory.mktemp("runs")

    class Runs(dict):
        def __missing__(self, name):
            runner, settings = (
                (rqd_controller.run, PASS) if name == "pass" else (rqd_controller.simulate, RUNS[name])
            )
            return self.setdefault(name, runner(QUICKSTART, out=folder / name, settings=settings))

    return Runs()


def ids(page):
    return set(page.evaluate("[...document.querySelectorAll('figure')].map(figure => figure.id)"))


@pytest.mark.parametrize("width", [WIDE, NARROW])
@pytest.mark.parametrize(
    ("name", "headline", "more"),
    [
        ("pass", "Pass", {"nodes-speed", "nodes-waits"}),
        ("fail", "Fail", set()),
        ("hundred", "Pass", set()),
        ("faults", "Pass", {"network-missed"}),
    ],
)
def test_a_page_opens_with_its_verdict_and_draws_every_figure(browser, runs, name, headline, more, width):
    page = browser.open(runs[name].folder / "report.html", width)
    assert page.problems() == []
    assert page.texts("main > :first-child h1")[0].startswith(headline)
    for shown, reason in zip(page.texts("header li"), runs[name]["reasons"], strict=True):
        assert shown == reason.replace("`", "")
    assert ids(page) >= EVERY_PAGE | more


def test_a_page_says_what_ran_and_where(browser, runs):
    facts = browser.open(runs["fail"].folder / "report.html").texts(".facts dd")
    assert facts[:5] == [
        "FrozenLake-v1: 16 states, 4 actions, discount 0.95",
        "none",
        "1",
        "6 regular of 7, with 42 directed edges",
        "node 6 (constant)",
    ]
    assert facts[5].endswith("in the simulator")
    assert "simulator" not in (runs["pass"].folder / "report.html").read_text()


def keys(part, result):
    with styled():
        return set(part(ReportData(result)).legend)


@pytest.mark.slow
def test_only_a_breach_is_marked_as_outside_the_envelope(runs):
    assert history.OUTSIDE in keys(history.envelope, runs["fail"])
    assert history.OUTSIDE not in keys(history.envelope, runs["pass"])


def test_faults_and_swaps_are_marked_and_listed(browser, runs):
    assert {history.LINK_FAULT, history.SWAP} <= keys(history.errors, runs["faults"])
    assert not {history.LINK_FAULT, history.SWAP} & keys(history.errors, runs["pass"])
    page = browser.open(runs["faults"].folder / "report.html")
    assert page.texts("td[data-label='From (sweeps)']") == ["40", "120"]


def test_the_liar_heads_the_senders_that_counted_least(runs):
    run = ReportData(runs["pass"])
    with styled():
        (table,) = network.network(run).tables
    assert table.rows[0][:3] == ["6", "liar (split)", "100%"]


def test_a_split_liar_is_drawn_on_both_sides_of_the_honest_values(runs):
    run = ReportData(runs["pass"])
    with styled():
        (chart,) = lies.lies(run).charts
    (means,) = [line for line in chart.figure.findobj(Line2D) if line.get_marker() == lies.MEAN.marker]
    labels = {label.get_position()[0]: label.get_text() for label in chart.axes.get_xticklabels()}
    told = [labels.get(round(x), x) for x in means.get_xdata()]
    assert told == ["10⁶"] * 3 + ["−10⁶"] * 3


def test_the_optimal_arrows_point_the_way_round_the_cliff(tmp_path):
    settings = {"world": {"gymnasium": "CliffWalking-v1"}, "sampling.sweeps": 5}
    result = rqd_controller.simulate(QUICKSTART, out=tmp_path, settings=settings, report=False)
    with styled():
        learned, optimal = policies.policy(ReportData(result)).charts
    arrows = np.array([path.vertices[:7] for path in optimal.axes.collections[1].get_paths()])
    tails, tips = (arrows[:, 0] + arrows[:, 6]) / 2, arrows[:, 3]
    cells = tails.astype(int).tolist()
    steps = {
        tuple(cell): tuple(step) for cell, step in zip(cells, np.sign((tips - tails).round(2)), strict=True)
    }
    # Cells are (column, row) from the top left: up from the start, right along the edge, down to the goal.
    assert (steps[0, 3], steps[5, 2], steps[11, 2]) == ((0, -1), (1, 0), (0, 1))
    assert (5, 3) not in steps
    assert policies.WRONG in learned.legend
