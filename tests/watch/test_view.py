"""From statuses to frames, with no socket and no browser."""

import json

import numpy as np
import pytest
from support.lab import simulated, tiny
from watch.rig import fault_of, figures_of, plan_of, status_of

from rqd_controller import load
from rqd_controller.cli.watch_command import paced
from rqd_controller.controller.history import Moment, NodeChange, Outage, RunChange
from rqd_controller.controller.status import Figures
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.watch.history import LOSS_WINDOW, MOST_POINTS, Curves
from rqd_controller.watch.scene import describe
from rqd_controller.watch.terminal import figure_lines
from rqd_controller.watch.view import RunView


@pytest.fixture
def view():
    return RunView(plan_of())


def test_a_links_loss_is_recent_and_outlives_a_restart(view):
    def loss(position, missed):
        view.receive_status(status_of(view.plan, position, {"1": {"missed_from": {"0": missed}}}))
        return view.frame()["loss"]

    assert loss(100, 90) == [], "what was lost before anybody watched is not recent"
    assert loss(110, 95) == [[0, 1, 0.5]]
    assert [loss(110, 95) for _ in range(2 * LOSS_WINDOW)][-1] == [[0, 1, 0.5]], "no new round, no news"
    assert [loss(120 + step, 95) for step in range(LOSS_WINDOW)][-1] == []
    assert loss(50, 40) == [], "the node is back at its checkpoint"
    assert loss(60, 50) == [[0, 1, 1]]


def test_the_log_tells_each_change_once(view):
    liar = {"attack": "split", "suspect": True, "suspected_by": ["0", "1"]}
    cut, swap = fault_of("partition", 15), fault_of("swap", 15, id=2)
    for status in (
        status_of(view.plan, 10, faults=[cut]),
        *[status_of(view.plan, 20, {"4": liar, "2": {"state": "killed"}}, faults=[cut, swap])] * 2,
        *[None] * 2,
        status_of(view.plan, 30, {"2": {"restarts": 1}}, faults=[cut | {"until": 25}], restarts=1),
    ):
        view.receive_status(status) if status else view.handle_no_answer("gone")
    assert [(event.position, event.text, event.topic) for event in view.log.events] == [
        (15, "Begins: partition.", "run"),
        (20, "Node 2 is dead.", "run"),
        (20, "Node 4 lies: split.", "liar"),
        (20, "Node 4 is suspected by 2 nodes.", "suspicion"),
        (20, "The controller does not answer.", "run"),
        (30, "The controller answers again.", "run"),
        (25, "Ends: partition.", "run"),
        (30, "The controller has restarted.", "run"),
        (30, "Node 2 has restarted.", "run"),
        (30, "Node 4 is honest again.", "liar"),
        (30, "Node 4 is no longer suspected.", "suspicion"),
    ]


def test_old_events_have_the_controllers_times_and_positions(view):
    outage = Outage(id=0, subject="controller", position=20, time=1200, until=20, ended=1300, restarted=True)
    for moment in (
        RunChange(position=0, time=1000, change="began"),
        Moment(position=15, time=1100),
        outage,
        outage.model_copy(update={"position": 25, "until": 25}),
        NodeChange(position=30, time=1400, node="4", attack="split", accusers=("0", "1")),
        Outage(id=1, subject="plant", position=35, time=1500, cause="no broker"),
    ):
        view.log.receive_moment(moment)
    liar = {"attack": "split", "suspect": True, "suspected_by": ["0", "1"]}
    cut = fault_of("partition", 15)
    view.receive_status(status_of(view.plan, 35, {"4": liar}, faults=[cut], restarts=1, history_bytes=9))
    assert [(event.time, event.position, event.text) for event in view.log.events] == [
        (1000, 0, "The run begins."),
        (1100, 15, "Begins: partition."),
        (1200, 25, "The controller is down."),
        (1300, 25, "The controller has restarted."),
        (1400, 30, "Node 4 lies: split."),
        (1400, 30, "Node 4 is suspected by 2 nodes."),
        (1500, 35, "The plant is down: no broker."),
    ]


def test_without_a_history_nothing_old_is_dated_and_a_curve_has_a_gap(view):
    view.receive_status(status_of(view.plan, 20, {"4": {"attack": "split"}}, faults=[fault_of(start=15)]))
    assert [(event.time, event.text) for event in view.log.events] == [(None, "Begins: drop.")]
    view.receive_figures(figures_of(view.plan, 20))
    view.handle_unwatched()
    view.receive_figures(figures_of(view.plan, 30))
    assert [row[1] for row in view.frame()["curves"]] == [0.1, None, 0.1]


def test_it_says_beforehand_which_liar_would_be_one_too_many():
    view = RunView(plan_of(graph={"networkx": "cycle_graph", "options": {"n": 8}}))

    def with_liars(*names):
        view.receive_status(status_of(view.plan, nodes={name: {"attack": "split"} for name in names}))
        frame = view.frame()
        return [index for index, node in enumerate(frame["nodes"]) if node["tipping"]], frame["warning"]

    assert with_liars() == ([], None)
    assert with_liars("0") == ([2, 6], None)
    assert [name for name in "1234567" if with_liars("0", name)[1]] == ["2", "6"]


@pytest.mark.slow
def test_a_frame_does_not_grow_with_the_run(view):
    sizes, faults = [], []
    for step in range(3000):
        position = 1_000_000 + 10 * step
        faults = [*faults[-150:], fault_of(start=position - 5, until=position, id=10_000 + step)]
        view.receive_status(
            status_of(view.plan, position, {"0": {"attack": [None, "split"][step % 2]}}, faults=faults)
        )
        view.receive_figures(figures_of(view.plan, position))
        if step % 20 == 0:
            sizes.append(len(json.dumps(view.frame())))
    # The curves fill up and are thinned in turn, and a sample may miss their fullest by twenty rows.
    assert max(sizes[30:]) <= 1.02 * max(sizes[:30])


def test_thinning_a_curve_keeps_its_peak_and_its_end():
    curves = Curves()
    for position in range(5000):
        curves.add(Figures(position=position, disagreement=9 if position == 777 else 1))
    assert MOST_POINTS / 2 <= len(curves.rows) <= MOST_POINTS
    assert [abs(row[0] - 777) < 16 for row in curves.rows if row[1] == 9] == [True]
    assert curves.rows[-1] == [4999, 1, None, None, None]


def test_a_finished_run_shows_the_judges_findings(tmp_path):
    faults = [{"kind": "kill", "node": 1, "at": 20}]
    result = simulated(tmp_path / "run", nodes={"4": {"attack": "split"}}, faults=faults)
    view = RunView(RunFolder(result.folder).plan())
    view.receive_result(result)
    frame = json.loads(json.dumps(view.frame(), allow_nan=False))
    assert (frame["phase"], frame["position"], frame["verdict"]["verdict"]) == ("over", 40, result.verdict)
    assert [node["state"] for node in frame["nodes"]] == ["finished", "killed", *["finished"] * 3]
    assert [node["attack"] for node in frame["nodes"]] == [None] * 4 + ["split"]
    assert [row[0] for row in frame["curves"]] == result.curves["position"].tolist()
    assert frame["figures"]["disagreement"] == pytest.approx(result.disagreement, rel=1e-3)
    assert frame["policy"] in result.policy.tolist()
    assert ("kill", 20) in [(fault["kind"], fault["from"]) for fault in frame["faults"]]


@pytest.mark.parametrize(
    "graph",
    [
        {"complete": 16},
        {"complete": 40},
        {"robust": {"nodes": 100, "r": 3}},
        {"networkx": "star_graph", "options": {"n": 60}},
        {"edges": [[2 * pair, 2 * pair + 1] for pair in range(15)]},
    ],
)
def test_no_node_hides_another(graph):
    places = np.array(describe(plan_of(graph=graph))["places"])
    distances = np.linalg.norm(places[:, None] - places, axis=2) + 9 * np.eye(len(places))
    assert np.abs(places).max() <= 1
    assert distances.min() > 1.1 / np.sqrt(len(places)), "a node is about 1 / √n across"


def test_a_terminal_gets_the_same_figures_and_no_escape():
    view = RunView(plan_of(graph={"edges": [["a", "b"]]}))
    view.receive_status(status_of(view.plan, 10))
    nodes = {"a": {"suspect": True, "suspected_by": ["b"]}, "b": {"missed_from": {"a": 5}}}
    view.receive_status(status_of(view.plan, 20, nodes, faults=[fault_of(start=15, label="drop \x1b[31m")]))
    view.receive_figures(figures_of(view.plan, q_error=None))
    lines = [" ".join(line.split()) for line in figure_lines(view)]
    assert lines[:4] == [
        "Disagreement 0.1",
        "Policy loss 0",
        "Suspected node a (by 1 neighbour)",
        "Losing frames a → b 50%",
    ]
    assert "drop" in lines[4] and "\x1b" not in "".join(lines)


@pytest.mark.parametrize(("given", "length", "pace"), [(0, 2000, 0.06), (0, 40, 0.5), (0.001, 2000, 0.001)])
def test_a_watched_run_lasts_two_minutes_unless_it_has_a_pace(given, length, pace):
    assert paced(load(tiny(timing={"pace": given})), length).timing.pace == pace
