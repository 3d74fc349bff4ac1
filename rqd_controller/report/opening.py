"""The top of the page: the verdict in plain words, the main figures, and what was run."""

from collections.abc import Sequence
from typing import NamedTuple

from rqd_controller.report.evidence import Evidence
from rqd_controller.report.text import MEASURES, counted, listed, number, shortened, spelt_out

MOST_SENTENCES = 20
HEADLINES = {
    "pass": "Pass: the regular nodes held",
    "fail": "Fail: the regular nodes did not hold",
    "inconclusive": "Inconclusive: the evidence is incomplete",
}


class Tile(NamedTuple):
    title: str
    value: str
    meaning: str
    limit: str = ""
    missed: bool = False


def sentences(written: Sequence[str]) -> list[str]:
    shown = [shortened(sentence, 1500) for sentence in written[:MOST_SENTENCES]]
    rest = len(written) - len(shown)
    return [*shown, f"… and {rest:,} more, in result.json."] if rest else shown


def tiles(run: Evidence) -> list[Tile]:
    summary = run.result.summary
    alone = ("Policy loss alone", "The same, had each node learned by itself.")
    described = {
        "policy_loss": MEASURES["policy_loss"],
        "policy_loss_alone": alone,
        "disagreement": MEASURES["disagreement"],
        "q_error": (
            MEASURES["q_error"][0],
            f"{MEASURES['q_error'][1]} The paper's R is {number(summary.get('R'))}.",
        ),
        "envelope_breach": ("Envelope breach", "The furthest that an entry lay outside it."),
    }
    if summary.get("R") is None:
        described["q_error"] = MEASURES["q_error"]
    if "v_error" in run.limits:
        described["v_error"] = ("Value error", "The largest distance of a state's value from the target.")
    limits = {"envelope_breach": 0.0, **run.limits}
    return [_tile(*words, summary.get(key), limits.get(key)) for key, words in described.items()]


def _tile(title: str, meaning: str, value: float | None, limit: float | None) -> Tile:
    if value is None:
        return Tile(title, "unknown", meaning)
    if limit is None:
        return Tile(title, number(value), meaning)
    missed = value > limit
    return Tile(
        title,
        number(value),
        meaning,
        f"{'✗ over' if missed else '✓ within'} the limit of {number(limit)}",
        missed,
    )


def facts(run: Evidence) -> dict[str, str]:
    summary, found = run.result.summary, {}
    if plan := run.plan:
        states, actions = plan.terms.space.shape
        found["World"] = (
            f"{counted(states, 'state')}, {counted(actions, 'action')}, discount {plan.rule.discount:g}"
        )
        found["Defence"] = shortened(spelt_out(plan.rule.defence.model_dump()), 200)
    if run.nodes:
        liars = [f"{shortened(name, 30)}: {run.role(name)}" for name in run.nodes if name in run.liars]
        found["Nodes"] = f"{len(run.nodes) - len(liars):,} regular" + (
            f"; node {listed(liars, 4, 80)}" if liars else ""
        )
    if summary.get("steps") is not None and summary.get("rounds") is not None:
        took = "" if summary.get("seconds") is None else f", in {number(summary['seconds'])} s"
        found["Length"] = (
            f"{counted(summary['steps'], 'step')} in {counted(summary['rounds'], 'round')}{took}"
        )
    if replay := summary.get("replay"):
        found["Replay"] = shortened(f"{replay['status']}. {replay.get('detail') or ''}", 1500)
    return found
