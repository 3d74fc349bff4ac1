"""A run's result in a few lines."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rqd_controller.cli.common import EXIT_STATUS, print_json
from rqd_controller.files.wording import counted
from rqd_controller.report.text import abridged, printable, suspects, table

if TYPE_CHECKING:
    from rqd_controller.judge.result import Result

_MOST_SENTENCES = 12
_COMPARED = {
    "policy_loss": ("Policy loss", "extra cost of the worst node's policy"),
    "episode_cost": ("Episode cost", "under the worst node's policy"),
    "bellman_error": ("Bellman error", "in the worst node's predictions"),
}
"""The figures that the centralised and the isolated learners have too, each with its title and meaning."""
_BASELINES = {"centralised": "for one central learner", "isolated": "for nodes that hear nobody"}
_OTHERS = {
    "cost_paid": ("Cost paid", "per step"),
    "bias": ("Bias", "from the central learner's values"),
    "disagreement": ("Disagreement", "between the regular nodes"),
    "q_error": ("Error", "from the exact values"),
}
_ENGINES = {"daemons": "", "arrays": " in the array engine", "events": " in the event simulator"}


def conclude(result: "Result", arguments: argparse.Namespace) -> int:
    """Print the result, and return the exit status."""
    if arguments.json:
        print_json(result.summary)
    else:
        print("\n".join(_lines(result)))
    return EXIT_STATUS[result.verdict]


def _lines(result: "Result") -> list[str]:
    found = result.summary
    lines = [f"Verdict: {result.verdict}", *_sentences(found["reasons"]), *_sentences(found["notes"]), ""]
    rows = _figures(result) if found["nodes"] else []
    if replay := found.get("replay"):
        rows.append(("Replay", f"{replay['status']}. {replay['detail']}"))
    rows.append(("Run folder", str(result.folder)))
    page = result.folder / "report.html"
    if page.exists():
        rows.append(("Report", str(page)))
    return lines + table(rows)


def _sentences(written: Sequence[str]) -> list[str]:
    shown = list(written[:_MOST_SENTENCES])
    if len(written) > _MOST_SENTENCES:
        shown.append(f"… and {len(written) - _MOST_SENTENCES:,} more, in result.json.")
    return [f"  {printable(sentence)}" for sentence in shown]


def _figures(result: "Result") -> list[tuple[str, str]]:
    """A row for each figure that is known, with the most telling first."""
    rows = []
    for key, (title, meaning) in (_COMPARED | _OTHERS).items():
        if result.summary.get(key) is None:
            continue
        rows.append((title, f"{result[key]:.4g} {meaning}"))
        title = "  for comparison"
        for ending, whose in _BASELINES.items():
            figure = result.summary.get(f"{key}_{ending}")
            if figure is not None:
                rows.append((title, f"{figure:.4g} {whose}"))
                title = ""
    length = f"{counted(result['steps'], 'step')} in {counted(result['rounds'], 'round')}"
    return [
        *rows,
        *_roles(result["nodes"]),
        ("Length", f"{length}, {result['seconds'] or 0:.1f} s{_ENGINES[result['engine']]}"),
    ]


def _roles(nodes: dict[str, Any]) -> list[tuple[str, str]]:
    """Rows on the regular nodes, the liars and the suspects."""
    regular = [node for node in nodes.values() if node["role"] == "regular"]
    dead = sum(node["died_at"] is not None for node in regular)
    of_them = f", {dead:,} of them dead" if dead else ""
    if left := sum(node.get("left_at") is not None for node in regular):
        of_them += f", {left:,} of them gone"
    missed = sum(node["missed"] for node in regular)
    who_missed = f", who missed {counted(missed, 'frame')}" if missed else ""
    rows = [("Nodes", f"{len(regular):,} regular{of_them}{who_missed}")]
    liars = [
        f"node {name} ({node['attack'] or 'foreign'})"
        for name, node in nodes.items()
        if node["role"] != "regular" and not node.get("conforms")
    ]
    if liars:
        rows.append(("Liars", abridged(liars, width=45)))
    if suspected := suspects({name: node["suspected_by"] for name, node in nodes.items()}):
        rows.append(("Suspected", f"{suspected}, which is evidence and no proof"))
    return rows
