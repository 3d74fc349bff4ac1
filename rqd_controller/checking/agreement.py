"""The conditions under which the regular nodes come to agree."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from rqd_controller.checking.conditions import liars_borne
from rqd_controller.experiment.plan import Plan
from rqd_controller.graphs.robustness import Robustness
from rqd_controller.graphs.wiring import Wiring
from rqd_controller.graphs.wording import counted
from rqd_node.brief import LinkFault

Senders = Mapping[str, tuple[str, ...]]
Measure = Callable[[Wiring], Robustness]

# A set is a proof only if it is whole. The rest of a larger one is left to --json.
MEMBERS_SHOWN = 30


@dataclass(frozen=True)
class Stage:
    """One graph of the schedule."""

    title: str
    senders: Senders

    def wiring(self) -> Wiring:
        return Wiring.of_senders(self.senders)


def stages(plan: Plan) -> list[Stage]:
    count = len(next(iter(plan.briefs.values())).neighbours)
    return [
        Stage(
            "the graph" if count == 1 else f"graph {index + 1} of the schedule",
            {name: brief.neighbours[index].hears for name, brief in plan.briefs.items()},
        )
        for index in range(count)
    ]


def needed_robustness(plan: Plan) -> int:
    return 2 * (liars_borne(plan) or 0) + 1


def unproved_agreement(plan: Plan) -> Iterator[str]:
    """What is wrong with the rule itself, beyond what the envelope asks of it."""
    if plan.rule.defence.kind == "median":
        yield 'Agreement is not proved for the defence "median". It is for "trim".'
    if plan.rule.consensus == 0 and len(plan.briefs) > 1:
        yield "The consensus step size is 0, so the nodes ignore each other. Raise it, or leave it out."


def too_weak(title: str, found: Robustness, r: int) -> str | None:
    """Why a graph with these bounds does not do, if it does not."""
    if found.at_least >= r or found.witness is None:
        return None
    subject, need = title[0].upper() + title[1:], f"F = {r // 2} needs {r}"
    if found.at_most >= r:
        return f"{subject} is not shown to be robust enough: {found.at_least} is proved, and {need}."
    first, second = map(_braced, found.witness)
    if found.at_most == 0:
        return f"{subject} is not rooted: neither {first} nor {second} hears a node outside itself."
    return (
        f"{subject} is not {r}-robust, as F = {r // 2} needs: no node of {first} or of {second} "
        f"hears more than {counted(found.at_most, 'node')} outside its own set."
    )


def _braced(nodes: tuple[str, ...]) -> str:
    rest = len(nodes) - MEMBERS_SHOWN
    shown = ", ".join(f'"{name}"' for name in nodes[:MEMBERS_SHOWN])
    return f"{{{shown} and {rest:,} more}}" if rest > 0 else f"{{{shown}}}"


def weakened_for_good(plan: Plan, stage: Stage, measure: Measure) -> str | None:
    """Why a graph that does as written no longer does once the faults that never end have begun."""
    lossy = {
        (name, hearer)
        for name, brief in plan.briefs.items()
        for fault in brief.link_faults
        if fault.start < plan.terms.length <= fault.until and _loses_frames(plan, fault)
        for hearer in fault.towards
    }
    liars = set(plan.liars)
    lossy = {link for link in lossy if liars.isdisjoint(link)}
    dead = plan.briefs.keys() - liars - set(plan.survivors)
    if not (lossy or dead) or len(dead) == len(plan.briefs):
        return None
    left = {name: [s for s in heard if (s, name) not in lossy] for name, heard in stage.senders.items()}
    r, faulty = needed_robustness(plan), liars | dead
    # A dead node is a liar that says nothing, so it may stay in the graph where F allows for one more.
    if any(len(faulty.intersection(stage.senders[name])) > r // 2 for name in plan.survivors):
        left = {name: [s for s in heard if s not in dead] for name, heard in left.items() if name not in dead}
    return too_weak(f"what lasting faults leave of {stage.title}", measure(Wiring.of_senders(left)), r)


def _loses_frames(plan: Plan, fault: LinkFault) -> bool:
    if fault.kind == "delay":
        return fault.delay + fault.jitter >= plan.terms.waiting.deadline
    return fault.kind != "duplicate" and fault.rate > 0
