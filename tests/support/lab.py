"""Small experiments with something wrong in them, and what their records say."""

from rqd_controller import simulate
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.judge.evidence import RunEvidence
from rqd_controller.judge.judge import judge


def tiny(**changes):
    """Five nodes with unequal costs in a world of six pairs."""
    return {
        "world": {"random": {"states": 3, "actions": 2}},
        "discount": 0.8,
        "sampling": {"sweeps": 40},
        "graph": {"complete": 5},
        "costs": {"spread": 0.5},
        "record": {"snapshots": 4},
    } | changes


def simulated(folder, engine="auto", **changes):
    return simulate(tiny(**changes), out=folder, report=False, engine=engine)


def replayed(folder):
    """The result of a run that must pass and replay exactly."""
    result = judge(folder, replay=True)
    assert (result.verdict, result.replay["status"]) == ("pass", "exact"), (result.reasons, result.replay)
    return result


def misses(folder):
    """By (sender, receiver), between nodes that end as regular: the rounds that the receiver did without."""
    evidence, found = RunEvidence(RunFolder(folder), RunFolder(folder).plan()), {}
    for receiver in evidence.survivors:
        records, senders, heard = evidence.nodes[receiver].records, evidence.plan.nodes[receiver].senders, {}
        for incarnation in records.incarnations.values():
            changes, now = {entry.round: entry.incarnations for entry, _ in incarnation.heard()}, None
            for round_ in range(incarnation.start.round, records.last.heading.round):
                heard[round_] = now = changes.get(round_, now or [0] * len(senders))
        for slot, sender in enumerate(senders):
            if sender in evidence.survivors:
                found[sender, receiver] = [round_ for round_, starts in heard.items() if not starts[slot]]
    return found
