"""What the faults that are still in force when a run ends do to agreement. A `stop` ends a run early."""

from collections.abc import Callable, Iterator

from rqd_controller.checks.agreement import needed_robustness, too_weak
from rqd_controller.checks.link_condition import LinkCondition, links_at
from rqd_controller.checks.slow_links import left_behind
from rqd_controller.checks.stages import Stage
from rqd_controller.checks.traffic import frame_bytes
from rqd_controller.experiment.plan import Edge, Plan
from rqd_controller.files.wording import quoted
from rqd_controller.graphs.bitset import BitsetGraph
from rqd_controller.graphs.robustness import Robustness
from rqd_node.config import ProcessFault


def unfinished(plan: Plan) -> Iterator[str]:
    """A sentence for each reason why the run, or a regular node's part in it, ends too soon to agree."""
    if plan.end == 0:
        yield "The run stops before its first step. Make the `stop` later."
    for fault in plan.controller.process_faults:
        if fault.seconds is None and fault.at <= plan.end:
            yield (
                f"The controller is killed for good after {fault.at:,} {plan.unit}, so the run never "
                "finishes. Give that fault a `restart_after`."
            )
            break
    away = [
        name for name in plan.survivors if any(_outlasts_the_run(plan, f) for f in _long_absences(plan, name))
    ]
    if away:
        yield (
            f"At this pace the run ends before {quoted(away)} can be back from a `kill` or a `pause`, "
            "and a node that is left behind learns alone. Shorten that fault, or lengthen the run."
        )


def weakened_for_good(plan: Plan, stage: Stage, measure: Callable[[BitsetGraph], Robustness]) -> str | None:
    """Why a graph that is robust enough as written is no longer so under the faults that last to the end."""
    if not stage.lasts:
        return None
    liars = plan.final_liars
    dead = stage.senders.keys() - liars - set(plan.survivors)
    unreliable = [*_cut_links(plan), *_still_blocked(plan), *left_behind(plan, stage, plan.end - 1)]
    # A liar may stay silent anyway, and what it hears does not matter.
    cut = {link for link in unreliable if liars.isdisjoint(link)}
    if not (cut or dead) or len(dead) == len(stage.senders):
        return None

    left = {
        name: [sender for sender in senders if (sender, name) not in cut]
        for name, senders in stage.senders.items()
    }
    r = needed_robustness(plan)
    faulty = liars | dead
    # A dead node is a liar that says nothing, so it may stay in the graph where F allows for one more.
    if any(len(faulty.intersection(stage.senders[name])) > r // 2 for name in plan.survivors):
        left = {
            name: [sender for sender in senders if sender not in dead]
            for name, senders in left.items()
            if name not in dead
        }
    return too_weak(f"what lasting faults leave of {stage.title}", measure(BitsetGraph.of_senders(left)), r)


def notes_on_faults(plan: Plan) -> Iterator[str]:
    """What the faults do that the guarantee does not show."""
    links = _final_links(plan).values()
    if any(0 < link.loss < 1 for link in links):
        yield "Some frames are lost at random until the end. That slows agreement, and does not prevent it."
    slowest = max((link.longest_delay for link in links), default=0.0)
    deadline = plan.params.timing.deadline
    if slowest >= deadline:
        yield (
            f"The delays on one link add up to as much as {slowest:.3g} s until the end. A link that can "
            f"miss the deadline of {deadline:g} s counts as cut."
        )
    away = [name for name in plan.survivors if _long_absences(plan, name)]
    if away and not plan.params.timing.pace:
        yield (
            f"The others go on without {quoted(away)} during a `kill` or a `pause`. "
            "Agreement needs a run that goes on for long after that, which only a pace can ensure."
        )
    if not plan.params.timing.pace and any(
        link.longest_delay >= deadline for *_, link in _ended_faults(plan)
    ):
        yield (
            "The nodes go on without each other during a delay beyond the deadline, and until its last frame "
            "has come. Agreement needs a run that goes on for long after that, which only a pace can ensure."
        )


def _final_links(plan: Plan) -> dict[Edge, LinkCondition]:
    """The links that have a fault during the run's last step."""
    return {
        (sender, receiver): condition
        for sender, config in plan.nodes.items()
        for receiver, condition in links_at(config, plan.end - 1).items()
    }


def _cut_links(plan: Plan) -> list[Edge]:
    """The links on which no frame can be counted on at the end.

    Under partial loss, rounds in which all frames arrive keep coming. That is not so for a delay that only
    sometimes passes the deadline, since a node that has given up on a sender may stay ahead of it.
    """
    links = _final_links(plan)
    size = frame_bytes(plan) if links else 0
    deadline = plan.params.timing.deadline
    return [
        edge
        for edge, link in links.items()
        if link.loss == 1 or link.longest_delay + link.busy(size) >= deadline
    ]


def _still_blocked(plan: Plan) -> Iterator[Edge]:
    """The links on which a delay has ended, but holds its last frame until the paced run is over.

    Links keep their order, so all later frames wait behind that one.
    """
    timing = plan.params.timing
    for edge, until, link in _ended_faults(plan):
        seconds_left = (plan.end - until) * timing.pace
        if timing.pace and link.longest_delay >= max(seconds_left, timing.deadline):
            yield edge


def _ended_faults(plan: Plan) -> Iterator[tuple[Edge, int, LinkCondition]]:
    """Wherever a fault ends within the run: each of its sender's links, as it was just before."""
    for sender, config in plan.nodes.items():
        for until in {fault.until for fault in config.link_faults if fault.until < plan.end}:
            for receiver, link in links_at(config, until - 1).items():
                yield (sender, receiver), until, link


def _long_absences(plan: Plan, name: str) -> list[ProcessFault]:
    """The kills and pauses after which a node comes back, but too late for its neighbours to wait."""
    deadline = plan.params.timing.deadline
    faults = plan.nodes[name].process_faults
    return [fault for fault in faults if fault.at < plan.end and (fault.seconds or 0) >= deadline]


def _outlasts_the_run(plan: Plan, fault: ProcessFault) -> bool:
    pace = plan.params.timing.pace
    return pace > 0 and (fault.seconds or 0) >= (plan.end - fault.at) * pace
