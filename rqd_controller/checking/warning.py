"""What `rqd run` says before it goes on."""

from rqd_controller.checking.conditions import broken_for_envelope
from rqd_controller.experiment.plan import Plan


def warnings(plan: Plan) -> list[str]:
    return [*plan.notes, *broken_for_envelope(plan, plan.liars)]
