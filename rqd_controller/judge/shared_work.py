"""What the judge need not work out again for each of several runs that took the same steps."""

from collections.abc import Hashable
from contextlib import ExitStack
from math import inf
from tempfile import TemporaryFile

from rqd_controller.judge.evidence import RunEvidence
from rqd_controller.judge.snapshot_check import EnvelopeCheck
from rqd_controller.judge.table_figures import Target


class SharedWork(ExitStack):
    """Give one of these to `judge` for runs of one world, with the same steps and step sizes.

    The lone learners and the target depend on the regular nodes alone, so runs that differ only in their
    attack or defence share them. Use it in a `with` block, at whose end its scratch files go.
    """

    def __init__(self) -> None:
        super().__init__()
        self.targets: dict[bytes, Target] = {}
        """By the bytes of the average cost."""
        self._checks: dict[Hashable, EnvelopeCheck] = {}

    def check(self, evidence: RunEvidence, bookmark: bool, can_learn: bool) -> EnvelopeCheck:
        key = _regular_side(evidence)
        earlier = self._checks.get(key)
        if earlier:
            return earlier.again(evidence)
        scratch = self.enter_context(TemporaryFile())  # noqa: SIM115
        check = EnvelopeCheck(evidence, scratch, bookmark, can_learn)
        if key is not None and check.whole:
            self._checks[key] = check
        return check


def _regular_side(evidence: RunEvidence) -> Hashable | None:
    """All that the lone learners depend on beside the steps. None where the nodes' records play a part."""
    plan = evidence.plan
    params = plan.params
    if (
        evidence.doubts
        or not evidence.finished
        or plan.controller.live
        or params.learning
        or params.continues
    ):
        return None
    nodes = []
    for name, node in evidence.nodes.items():
        config = plan.nodes[name]
        if config.sensor or any(start > 0 or end < inf for start, end in node.regular):
            return None
        if node.regular:
            nodes.append((name, node.survives, config.neighbours, plan.own_experience(name)))
    return tuple(nodes), tuple(evidence.schedule)
