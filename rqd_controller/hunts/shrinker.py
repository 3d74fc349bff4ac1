"""Takes out of the worst scenario whatever its harm does not need."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import TypeVar

import numpy as np

from rqd_controller.hunts.scenario import MOST_PAIRS, Data, Lie, Scenario
from rqd_controller.hunts.trials import SHRINK, Find, Trials

KEPT = 0.9
"""The share of the harm that must remain without some liars and faults."""
KEPT_BY_LIES = 0.98
"""The share of what is then left that must remain without some timing and some lies."""

Part = TypeVar("Part")


def shrink(trials: Trials, given: Scenario) -> bool:
    """Returns whether every part was tried before the budget ran out."""
    least = _least_harm(trials, KEPT)
    if not _remove(trials, _worst(trials).scenario.liars, _without_liars, least):
        return False
    if not _remove(trials, _worst(trials).scenario.faults, _without_faults, least):
        return False
    least = _least_harm(trials, KEPT_BY_LIES)
    starts = {0, *(lie.at for lie in given.lies)}

    def without_timing(scenario: Scenario, parts: Sequence[str]) -> Scenario:
        lies = scenario.lies
        if "duty" in parts:
            lies = tuple(
                replace(lie, attack={k: v for k, v in lie.attack.items() if k != "duty"}) for lie in lies
            )
        if "delay" in parts:
            lies = tuple(replace(lie, at=max(at for at in starts if at <= lie.at)) for lie in lies)
        return replace(scenario, lies=lies)

    if not _remove(trials, ["duty", "delay"], without_timing, least):
        return False
    lies = _worst(trials).scenario.lies
    states = sorted({state for lie in lies for state in _goal(lie.attack)})
    pairs = sorted({int(pair) for lie in lies for pair in np.flatnonzero(_pattern(lie.attack))})
    return _remove(trials, states, _without_goals, least) and _remove(trials, pairs, _without_pairs, least)


def _worst(trials: Trials) -> Find:
    assert trials.worst
    return trials.worst


def _goal(attack: Data) -> Data:
    return (attack.get("policy") or {}) if attack["kind"] == "steer" else {}


def _pattern(attack: Data) -> list[list[float]]:
    pattern = (attack.get("pattern") or []) if attack["kind"] == "aimed" else []
    return pattern if np.size(pattern) <= MOST_PAIRS else []


def _without_liars(scenario: Scenario, names: Sequence[str]) -> Scenario:
    return replace(scenario, lies=tuple(lie for lie in scenario.lies if lie.node not in names))


def _without_faults(scenario: Scenario, faults: Sequence[Data]) -> Scenario:
    left = list(scenario.faults)
    for fault in faults:
        left.remove(fault)
    return replace(scenario, faults=tuple(left))


def _without_goals(scenario: Scenario, states: Sequence[str]) -> Scenario:
    def humbler(lie: Lie) -> Lie:
        goal = {state: action for state, action in _goal(lie.attack).items() if state not in states}
        return replace(lie, attack=lie.attack | {"policy": goal}) if goal else lie

    return replace(scenario, lies=tuple(map(humbler, scenario.lies)))


def _without_pairs(scenario: Scenario, pairs: Sequence[int]) -> Scenario:
    def quieter(lie: Lie) -> Lie:
        pattern = np.array(_pattern(lie.attack))
        if not pattern.size:
            return lie
        pattern.flat[list(pairs)] = 0
        return replace(lie, attack=lie.attack | {"pattern": pattern.tolist()})

    return replace(scenario, lies=tuple(map(quieter, scenario.lies)))


def _least_harm(trials: Trials, share: float) -> float:
    """A little less than the worst harm. An episode's cost may be negative."""
    harm = _worst(trials).harm
    return harm * share if harm >= 0 else harm / share


def _remove(
    trials: Trials,
    parts: Sequence[Part],
    without: Callable[[Scenario, Sequence[Part]], Scenario],
    least: float,
) -> bool:
    """Remove as many parts as leave the harm at `least` or more. Returns False if the budget ran out.

    Each pass tries to do without each of some groups of parts, and then without ever more of those that could
    go alone. A group that is needed is halved for a later pass.
    """

    def sufficient(groups: Sequence[list[Part]]) -> list[Find | None] | None:
        scenarios = [without(_worst(trials).scenario, group) for group in groups]
        ran = trials.run(scenarios, SHRINK)
        if None in ran:
            return None
        finds = [
            trial and trials.eligible(scenario, trial) for scenario, trial in zip(scenarios, ran, strict=True)
        ]
        return [find if find and find.harm >= least else None for find in finds]

    width = min(trials.brood_size, 16)
    size = max(-(-len(parts) // width), 1)
    waiting = deque(list(parts[first : first + size]) for first in range(0, len(parts), size))
    while waiting:
        groups = [waiting.popleft() for _ in range(min(2 * width, len(waiting)))]
        alone = sufficient(groups)
        if alone is None:
            return False
        spare = []
        for group, find in zip(groups, alone, strict=True):
            if find:
                spare.append((find.harm, group))
            elif len(group) > 1:
                waiting += [group[: len(group) // 2], group[len(group) // 2 :]]
        # Among equals the last part goes first, so that the first liar of the file is the one that stays.
        spare.sort(key=lambda each: each[0])
        ordered = [group for _, group in reversed(spare)]
        together = sufficient(list(accumulate(ordered)))
        if together is None:
            return False
        for count, find in reversed(list(enumerate(together, 1))):
            if find:
                if find.scenario != _worst(trials).scenario:
                    trials.settle(find)
                waiting += ordered[count:]
                break
    return True
