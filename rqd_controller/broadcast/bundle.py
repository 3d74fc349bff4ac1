"""The bundles of the controller and of the operator."""

from typing import Literal

from rqd_controller.broadcast.course import Course
from rqd_node.bundle import Bundle, DaemonBundle, Peer


class ControllerBundle(DaemonBundle):
    role: Literal["controller"] = "controller"
    course: Course
    nodes: dict[str, Peer]
    operator: Peer


class OperatorBundle(Bundle):
    """Beside it, `run/` holds the start of the run folder: the experiment, and the plan with all costs."""

    role: Literal["operator"] = "operator"
    run: str
    controller: Peer
