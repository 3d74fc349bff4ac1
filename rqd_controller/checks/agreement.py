"""The conditions on the rule and on the graph under which the regular nodes come to agree."""

from collections.abc import Iterator

from rqd_controller.checks.conditions import max_faulty
from rqd_controller.experiment.plan import Plan
from rqd_controller.files.wording import counted, quoted
from rqd_controller.graphs.robustness import Robustness

MEMBERS_SHOWN = 30
"""A set is a proof only if it is whole, so many members are shown. Any more are left to --json."""


def needed_robustness(plan: Plan) -> int:
    """2F + 1."""
    return 2 * (max_faulty(plan) or 0) + 1


def unproved_agreement(plan: Plan) -> Iterator[str]:
    """A sentence for each condition of agreement that the rule misses, beyond those of the envelope."""
    rule = plan.rule
    # The default decay is that of the power 1.
    innovation_power = 1 if rule.innovation_power is None else rule.innovation_power
    falls_faster = innovation_power > rule.consensus_power and not rule.innovation_floor
    if rule.innovation and not falls_faster:
        yield (
            "The innovation step size does not fall faster than the consensus one, so the gaps between the "
            "nodes stay bounded but do not vanish. Remove its `floor`, or give it the larger `power`."
        )
    if rule.defence.kind == "median" and rule.defence.guard is None:
        yield 'Agreement is not proved for the defence "median". It is for "trim".'
    if rule.consensus == 0 and len(plan.nodes) > 1:
        yield "The consensus step size is 0, so the nodes ignore each other. Raise it, or leave it out."
    yield from _held_back_by_the_defence(plan)


def _held_back_by_the_defence(plan: Plan) -> Iterator[str]:
    """A defence that expects more liars than its guard may discard all that a node with few neighbours hears.

    Only the guard's least weight moves such a node, and along a chain of them those weights multiply.
    """
    defence = plan.rule.defence
    f = getattr(defence, "f", 0)
    if defence.guard is None or f <= defence.guard:
        return
    starved = [
        name
        for name in plan.survivors
        if any(0 < len(graph.in_neighbours) <= 2 * f for graph in plan.nodes[name].neighbourhoods)
    ]
    if starved:
        yield (
            f'With f = {f}, the defence "{defence.kind}" may discard all that is heard by {quoted(starved)}. '
            "Only its guard then draws the nodes together, which can take millions of rounds. "
            f"Lower `f` to {defence.guard}, or let each node hear at least {2 * f + 1}."
        )


def too_weak(title: str, found: Robustness, r: int) -> str | None:
    """Why the graph called `title` is not known to be r-robust, or None if it is."""
    if found.at_least >= r or found.witness is None:
        return None
    subject = title[0].upper() + title[1:]
    f = r // 2
    if found.at_most >= r:
        return (
            f"{subject} is not shown to be robust enough: {found.at_least} is proved, and F = {f} needs {r}."
        )
    first, second = map(_as_set, found.witness)
    if found.at_most == 0:
        return f"{subject} is not rooted: neither {first} nor {second} hears a node outside itself."
    return (
        f"{subject} is not {r}-robust, as F = {f} needs: no node of {first} or of {second} "
        f"hears more than {counted(found.at_most, 'node')} outside its own set."
    )


def _as_set(nodes: tuple[str, ...]) -> str:
    members = ", ".join(f'"{name}"' for name in nodes[:MEMBERS_SHOWN])
    if len(nodes) > MEMBERS_SHOWN:
        members += f" and {len(nodes) - MEMBERS_SHOWN:,} more"
    return "{" + members + "}"
