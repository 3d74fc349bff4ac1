"""A scenario in words."""

from sys import float_info

import numpy as np

from rqd_controller.experiment.plan import Plan
from rqd_controller.files.wording import counted, listed, quoted
from rqd_controller.hunts.requests import Ceiling
from rqd_controller.hunts.scenario import Data, Lie, Scenario
from rqd_controller.judge.result import Result
from rqd_controller.report.text import number, percent, spelt_out

NO_BOUND = "This is the worst that was found, and no bound: a longer hunt, or a cleverer liar, may do worse."
_SAYS = {
    "split": "tells half of its neighbours a high value, and the others its negative",
    "noise": "adds noise to its own values",
    "sign-flip": "says the negative of its own values",
    "constant": "says fixed values",
    "false-cost": "follows the rule with a forged cost",
    "dissensus": "pushes each neighbour away from the honest nodes",
    "policy": "makes one action look best everywhere",
    "edge": "repeats the most extreme honest value",
    "alie": "stays a little off the honest mean",
    "steer": "pushes the first action ahead in every state",
    "silent": "says nothing",
}


def on_breach(result: Result) -> list[str]:
    """What a policy loss does not show: that the run overflowed, or left the envelope."""
    if result.verdict == "inconclusive":
        return []
    breach = result["envelope_breach"]
    if (
        not np.isfinite(result.q).all()
        or (result.verdict == "fail" and breach is None)
        or breach == float_info.max
    ):
        return ["The worst run overflowed: the liars captured the tables, and its figures say little."]
    if breach:
        return [f"The worst run broke the envelope, by up to {number(breach)}."]
    return []


def on_ceiling(ceiling: Ceiling | None, why_none: str | None, figure: float) -> list[str]:
    """What the ceiling covers and what it does not, or why there is none."""
    if ceiling is None:
        reason = why_none or "the budget ended before the solver did"
        return [f"No ceiling on the harm was computed, since {reason}."]
    notes = [
        "The ceiling holds in the limit, for liars whose effect settles. It does not cover a liar that keeps "
        "switching, or the luck of a short run."
    ]
    if not ceiling.exact:
        notes.append(
            "The solver ran out of its budget, so the true worst case may lie well below the ceiling."
        )
    if figure > ceiling.policy_loss * (1 + 1e-3):
        notes.append(
            "This run is above the ceiling for one of those reasons. Try worst.yaml with a longer run."
        )
    return notes


def label(scenario: Scenario) -> str:
    """One line, for a table."""
    lies = dict.fromkeys(
        f"{_brief(lie.attack)} from {lie.at}" if lie.at else _brief(lie.attack) for lie in scenario.lies
    )
    parts = [f"{listed(lies, 3)} by {listed(scenario.liars, 4)}" if lies else "no liar"]
    if scenario.faults:
        parts.append(counted(len(scenario.faults), "fault"))
    parts += [f"{key}={value:g}" for key, value in scenario.settings.items()]
    return "; ".join(parts)


def _brief(settings: Data) -> str:
    return spelt_out({key: _short(key, value) for key, value in settings.items()})


def _short(key: str, value: object) -> object:
    if key in ("pattern", "value", "goal", "table") and isinstance(value, list):
        size = "" if key == "pattern" else f" by up to {np.abs(value).max():g}"
        return f"{np.greater(value, 0).sum():,} high and {np.less(value, 0).sum():,} low{size}"
    return f"{value:g}" if isinstance(value, float) else value


def describe(scenario: Scenario, plan: Plan) -> list[str]:
    """A few sentences on what the liars do, and one for each fault."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for lie in scenario.lies:
        alike.setdefault((_deed(lie, plan), *_sides(lie.attack, plan)), []).append(lie.node)
    sentences = [] if alike else ["No liar is needed for this."]
    for (deed, *sides), names in alike.items():
        sentences += [f"{'Node' if len(names) == 1 else 'Each of the nodes'} {quoted(names)} {deed}.", *sides]
    sentences += [_fault(fault, plan.unit) for fault in scenario.faults]
    return sentences + [f"{key} is {value:g}." for key, value in scenario.settings.items()]


def _deed(lie: Lie, plan: Plan) -> str:
    attack = {key: value for key, value in lie.attack.items() if key != "duty"}
    if attack["kind"] == "aimed":
        deed = f"says the honest mean plus or minus {number(attack.get('z', 1.5))} deviations"
    elif attack["kind"] == "steer" and attack.get("policy"):
        goals = listed(f'"{action}" in state "{state}"' for state, action in attack["policy"].items())
        distance = f"the furthest honest node's {attack.get('norm', 'l2')} distance"
        room = f"{number(attack.get('radius', 0.95))} times {distance}"
        deed = f"steers towards {goals}, within {room} from the honest mean"
    else:
        deed = f"{_SAYS.get(attack['kind'], 'attacks')}, with {_brief(attack)}"
    if duty := lie.attack.get("duty"):
        deed += f", in {duty.get('lie', 1)} of every {duty['of']} rounds"
    return deed + _when(lie.at, lie.until, plan.unit)


def _sides(attack: Data, plan: Plan) -> list[str]:
    table = attack.get("pattern", attack.get("value", attack.get("goal")))
    if not isinstance(table, list):
        return []
    sentences = []
    states = plan.world.states
    actions = plan.world.actions
    for word, chosen in (("cheap", np.array(table) < 0), ("dear", np.array(table) > 0)):
        if pairs := [f"({states[state]}, {actions[action]})" for state, action in np.argwhere(chosen)]:
            count = counted(len(pairs), "pair")
            sentences.append(f"It makes {count} of a state and an action look {word}: {listed(pairs)}.")
    return sentences


def _when(start: int | str, until: int | str | None, unit: str) -> str:
    def moment(at: int | str) -> str:
        return f"{unit[:-1]} {at:,}" if isinstance(at, int) else f"{at} of the run"

    return (f", from {moment(start)}" if start else "") + (f", until {moment(until)}" if until else "")


def _fault(fault: Data, unit: str) -> str:
    when = _when(fault.get("from", 0), fault.get("until"), unit)
    if fault["kind"] == "drop" and not fault.get("controller"):
        links = [f"{sender} → {receiver}" for sender, receiver in fault.get("links", [])]
        return f"{percent(fault['rate'])} of the frames are lost on {listed(links) or 'every link'}{when}."
    if fault["kind"] == "partition":
        return f"A partition cuts off {', and '.join(map(quoted, fault['groups']))}{when}."
    return f"The file's fault {_brief(fault)} stays."
