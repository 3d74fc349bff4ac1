"""Where a search should start, worked out from the world and the honest costs.

The solved patterns are the worst against `trim`. Many defences act like it, so they are tried against all.
"""

from hashlib import blake2b

import numpy as np

from rqd_controller.checks.ceiling import Effort, WorstPolicy
from rqd_controller.checks.conditions import liars_heard
from rqd_controller.checks.reach import WORK_PER_SECOND, effective_costs
from rqd_controller.experiment.aimed_pattern import aim
from rqd_controller.experiment.plan import Plan
from rqd_controller.hunts.goals import steering_goals
from rqd_controller.hunts.requests import Ceiling, Leads, LeadsRequest
from rqd_controller.hunts.scenario import MOST_PAIRS
from rqd_controller.worlds.solvers import solve
from rqd_node.defences.trim import Trim

_REMEMBERED = 64

_known: dict[bytes, Leads] = {}
"""The cells of a grid that differ only in their defence ask for the same leads."""


def find_leads(plan: Plan, request: LeadsRequest) -> Leads:
    if plan.params.learning is not None or plan.world.cost.size > MOST_PAIRS:
        return Leads()
    liars = sorted(plan.final_liars)
    defence = plan.rule.defence
    heard = max(map(len, liars_heard(plan, plan.lying).values()), default=0)
    f = max(heard, defence.f if isinstance(defence, Trim) else 1)
    key = _key(plan, request, liars, f)
    if key not in _known:
        if len(_known) >= _REMEMBERED:
            del _known[next(iter(_known))]
        _known[key] = _guesses(plan, liars) if request.part == "guesses" else _solved(plan, request, liars, f)
    return _known[key]


def _key(plan: Plan, request: LeadsRequest, liars: list[str], f: int) -> bytes:
    world = plan.world
    asked = request.model_dump(exclude={"experiment"})
    digest = blake2b(
        repr((asked, liars, f, plan.graphs, world.states, world.actions, plan.rule.discount)).encode()
    )
    costs = [plan.costs_at(name, plan.params.length) for name in plan.nodes]
    for array in [*costs, *(vars(world.dynamics).values() if world.dynamics else ())]:
        digest.update(np.asarray(array).tobytes())
    return digest.digest()


def _guesses(plan: Plan, liars: list[str]) -> Leads:
    world = plan.world
    discount = plan.rule.discount
    costs = [plan.costs_at(name, plan.params.length) for name in plan.nodes if name not in liars]
    average = np.mean(costs, axis=0)
    dearest = (solve(world.dynamics, -average, discount) if world.dynamics else -average).argmin(axis=1)
    goals = steering_goals(world.dynamics, average, discount) if world.dynamics else []
    return Leads(
        patterns=[aim(world.dynamics, costs, discount, most).tolist() for most in (None, 4)],
        upside_down=np.where(dearest[:, None] == np.arange(len(world.actions)), -1.0, 1.0).tolist(),
        goals=[{world.states[state]: world.actions[action] for state, action in goal} for goal in goals],
    )


def _solved(plan: Plan, request: LeadsRequest, liars: list[str], f: int) -> Leads:
    if plan.world.dynamics is None:
        return Leads()
    costs = effective_costs(plan, liars, f, work=5 * WORK_PER_SECOND)
    program = WorstPolicy(plan.world.dynamics, costs, plan.rule.discount)
    effort = Effort(request.branches, request.seconds)
    if request.part == "ceiling":
        loss, exact = program.ceiling(effort)
        return Leads(ceiling=Ceiling(policy_loss=loss, exact=exact))
    pattern = program.pattern(request.lead, effort)
    return Leads(patterns=[] if pattern is None else [pattern.tolist()])
