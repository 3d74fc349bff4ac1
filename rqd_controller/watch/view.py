"""The run as a viewer sees it now."""

from collections.abc import Mapping
from dataclasses import asdict
from math import inf
from time import time
from typing import Any

from rqd_controller.checks.conditions import max_faulty, too_many_liars
from rqd_controller.controller.status import FaultRow, Figures, NodeRow, NodeState, Status
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.judge.result import Result
from rqd_controller.judge.table_figures import common_policy
from rqd_controller.watch.events import Event, EventLog, label_of
from rqd_controller.watch.history import FIGURES, Curves, LinkLoss, finite
from rqd_controller.watch.scene import MOST_STATES

MOST_PAST_FAULTS = 100
_NODE_KEYS = {"state", "position", "attack", "suspect", "missed", "rejected", "restarts", "readings_replaced"}


class RunView:
    """Statuses, figures and at last the result go in, and `frame` gives all that the page shows of them.

    It touches no socket: a `Feed` asks the controller, and calls the `receive_...` and `handle_...` methods.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.status = Status(
            run=plan.params.run,
            length=plan.params.length,
            unit=plan.unit,
            nodes=dict.fromkeys(plan.nodes, NodeRow()),
        )
        self.changes = 0
        """How many changes of the network `plan` holds. After each, the page asks for the scene again."""
        self.figures: Figures | None = None
        self.log = EventLog(plan.rule.possible_liars)
        self.loss = LinkLoss()
        self.trouble: str | None = None
        """Why the controller is out of reach, if it is."""
        self.verdict: dict[str, Any] | None = None
        self._curves = Curves()
        self._has_status = False
        self._has_gap = False
        """Whether figures have gone unrecorded since the last row of the curves."""
        self._number = {name: index for index, name in enumerate(plan.nodes)}

    @property
    def is_over(self) -> bool:
        return self.status.is_over

    def receive_plan(self, plan: Plan, changes: int) -> None:
        self.plan = plan
        self.changes = changes
        self._number = {name: index for index, name in enumerate(plan.nodes)}
        nodes = {name: self.status.nodes.get(name, NodeRow()) for name in plan.nodes}
        self.status = self.status.model_copy(update={"nodes": nodes})

    def receive_status(self, status: Status) -> None:
        if self.trouble and self.status.phase != "waiting":
            self.log.add(Event(status.position, time(), "The controller answers again."))
        self.log.receive_status(self.status if self._has_status else None, status, time())
        self._has_status = True
        self.loss.add(status)
        self.status = status
        self.trouble = None

    def receive_figures(self, figures: Figures) -> None:
        if self._has_gap and self._curves.rows:
            self._curves.add(Figures(position=(self._curves.end + figures.position) // 2))
        self._has_gap = False
        self.figures = figures.model_copy(update={"cost_paid": self.status.cost_paid})
        self._curves.add(self.figures)

    def receive_past_figures(self, figures: Figures) -> None:
        """A point of the controller's history, which fills the time when nobody watched."""
        if figures.position > self._curves.end:
            self.figures = figures
            self._curves.add(figures)

    def handle_unwatched(self) -> None:
        """No figures are asked for now. If the controller keeps no history, the curves must show a gap."""
        self._has_gap = self.status.history_bytes is None

    def handle_no_answer(self, trouble: str) -> None:
        if not self.trouble and self.status.phase != "waiting":
            self.log.add(Event(self.status.position, time(), "The controller does not answer."))
        self.trouble = trouble

    def handle_end(self) -> None:
        """The daemons are done, and the judge is at work."""
        self.status = self.status.model_copy(update={"phase": "over"})
        self.trouble = None

    def receive_result(self, result: Result) -> None:
        """From here on the judge's findings stand in for what the nodes reported."""
        self.handle_end()
        self.verdict = {"verdict": result.verdict, "reasons": result["reasons"], "folder": str(result.folder)}
        if result["nodes"].keys() - self.plan.nodes.keys():
            self.receive_plan(RunFolder(result.folder).plan(), self.changes + 1)
        if result["nodes"]:
            self._take_figures(result)
            self._take_nodes_and_faults(result)
        self.log.add(Event(self.status.position, time(), f"The verdict is {result.verdict}."))

    def _take_figures(self, result: Result) -> None:
        curves = result.curves
        last_seen = self._curves.end
        for row, position in enumerate(curves["position"].tolist()):
            if position > last_seen:
                values: dict[str, Any] = {
                    key: finite(float(curves[key][row])) for key in FIGURES if key in curves
                }
                self._curves.add(Figures(position=position, **values))
        has_policy = len(result.q) > 0 and not self.plan.params.learning
        policy, disputed = common_policy(result.policy[:, :MOST_STATES]) if has_policy else (None, [])
        end = int(curves["position"].max(initial=0))
        final: dict[str, Any] = {key: finite(result.summary.get(key)) for key in FIGURES}
        self.figures = Figures(position=end, policy=policy, disputed=disputed, **final)

    def _take_nodes_and_faults(self, result: Result) -> None:
        end = int(result.curves["position"].max(initial=0))
        faults = self.status.faults or [FaultRow.model_validate(event) for event in result["events"]]
        nodes = {name: self._final_row(name, node, end) for name, node in result["nodes"].items()}
        self.status = self.status.model_copy(update={"position": end, "faults": faults, "nodes": nodes})
        self.loss = LinkLoss()

    def _final_row(self, name: str, node: Mapping[str, Any], end: int) -> NodeRow:
        state: NodeState = "finished"
        position = end
        if not node["finished"]:
            state = "silent" if node["died_at"] is None else "killed"
            position = node["died_at"] or self.status.nodes[name].position
        if node.get("joined_at", 0) is None:
            state = "absent"
        if node.get("left_at") is not None:
            state = "left"
            position = node["left_at"]
        accusers = node.get("suspected_by") or []
        return NodeRow(
            state=state,
            position=position,
            attack=None
            if node["role"] == "regular" or node.get("conforms")
            else node["attack"] or node["role"],
            suspect=len(accusers) > self.plan.rule.possible_liars,
            suspected_by=accusers,
            missed=node["missed"],
            rejected=sum((node["rejected"] or {}).values()),
            restarts=node["restarts"],
            readings_replaced=node.get("readings_replaced") or None,
        )

    def frame(self) -> dict[str, Any]:
        """All that changes on the page, as JSON data. A node is its number in the graph's order."""
        status = self.status
        figures = self.figures or Figures(position=0)
        number = self._number
        liars = {name for name, node in status.nodes.items() if node.attack} | set(self.plan.foreign)
        tipping = self._tipping(liars)
        return {
            "phase": self._phase(),
            "position": status.position,
            "changes": self.changes,
            "controllable": status.controllable,
            "trouble": self.trouble,
            "restarts": status.restarts,
            "plant": status.plant and status.plant.model_dump(),
            "nodes": [self._shown_node(name, name in tipping) for name in status.nodes],
            "edges": self._present_edges() if self.plan.rewired_at else None,
            "loss": [[number[a], number[b], round(share, 3)] for (a, b), share in self.loss.shares()],
            "faults": self._shown_faults(),
            "warning": too_many_liars(self.plan, dict.fromkeys(liars, ((0, inf),))),
            "figures": {key: finite(getattr(figures, key)) for key in FIGURES},
            "curves": self._curves.rows,
            "policy": figures.policy and figures.policy[:MOST_STATES],
            "disputed": [state for state in figures.disputed if state < MOST_STATES],
            "events": [asdict(event) for event in self.log.events],
            "verdict": self.verdict,
        }

    def _phase(self) -> str:
        if self.is_over:
            return "over"
        return "ending" if self.status.ending else self.status.phase

    def _present_edges(self) -> list[tuple[int, int]]:
        """Those of the scene's edges that the changes of the network have left, or made, so far."""
        graphs = self.plan.senders_at(min(self.status.position, self.plan.params.length - 1))
        edges = {(sender, name) for graph in graphs for name, senders in graph.items() for sender in senders}
        return sorted((self._number[sender], self._number[receiver]) for sender, receiver in edges)

    def _shown_node(self, name: str, tipping: bool) -> dict[str, Any]:
        node = self.status.nodes[name]
        return node.model_dump(include=_NODE_KEYS) | {
            "accusers": [self._number[other] for other in node.suspected_by],
            "swappable": self.plan.nodes[name].swappable,
            "tipping": tipping,
        }

    def _tipping(self, liars: set[str]) -> set[str]:
        """The regular nodes that, by lying too, would make some regular node hear more than F liars."""
        most = max_faulty(self.plan)
        if most is None:
            return set()
        return {
            sender
            for name, config in self.plan.nodes.items()
            for graph in config.schedule_at(self.status.position)
            if name not in liars and len(liars.intersection(graph.in_neighbours)) >= most
            for sender in graph.in_neighbours
        } - liars

    def _shown_faults(self) -> list[dict[str, Any]]:
        """The faults that hold or are to come, and the latest past ones."""
        now = self.status.position
        present = [fault for fault in self.status.faults if not fault.has_ended(now)]
        past = [fault for fault in self.status.faults if fault.has_ended(now)]
        return [self._shown_fault(fault) for fault in [*present, *past[-MOST_PAST_FAULTS:]]]

    def _shown_fault(self, fault: FaultRow) -> dict[str, Any]:
        now = self.status.position
        number = self._number
        # The page draws nothing for a past fault, and its links would only make each frame longer.
        nodes, links = ([], []) if fault.has_ended(now) else (fault.nodes, fault.links)
        return {
            "id": fault.id,
            "kind": fault.kind,
            "from": fault.start,
            "until": fault.until,
            "since": self.log.time_at(fault.start),
            "label": label_of(fault),
            "active": fault.is_active(now),
            "nodes": [number[name] for name in nodes],
            "links": [[number[sender], number[receiver]] for sender, receiver in links],
        }
