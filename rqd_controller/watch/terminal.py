"""The page's figures as lines for a terminal."""

from datetime import datetime

from rqd_controller.controller.status import Figures
from rqd_controller.report.text import abridged, number, percent, printable, suspects, table
from rqd_controller.watch.events import label_of
from rqd_controller.watch.view import RunView

MOST_LINKS = 6
MOST_EVENTS = 5


def figure_lines(view: RunView) -> list[str]:
    status = view.status
    figures = view.figures or Figures(position=0)
    suspected = suspects({name: node.suspected_by for name, node in status.nodes.items() if node.suspect})
    worst = sorted(view.loss.shares(), key=lambda entry: -entry[1])
    lossy = [f"{sender} → {receiver} {percent(share)}" for (sender, receiver), share in worst]
    faults = [label_of(fault) for fault in status.faults if fault.is_active(status.position)]
    measured = {
        "Disagreement": figures.disagreement,
        "Error": figures.q_error,
        "Policy loss": figures.policy_loss,
    }
    lines = table(
        [
            *((title, number(value)) for title, value in measured.items() if value is not None),
            ("Suspected", suspected or "nobody"),
            ("Losing frames", abridged(lossy, MOST_LINKS, 60) or "no link"),
            ("Faults", abridged(faults, width=60) or "none"),
        ]
    )
    if status.cost_paid is not None:
        lines.append(f"The latest steps cost {number(status.cost_paid)} each.")
    events = [
        (_clock_time(event.time), f"{event.position:,}", printable(event.text))
        for event in view.log.events[-MOST_EVENTS:]
    ]
    if events:
        lines += ["", *table(events)]
    return lines


def _clock_time(time: float | None) -> str:
    return "" if time is None else datetime.fromtimestamp(time).strftime("%H:%M:%S")
