"""From a list of transitions, wherever it came from, to a checked world."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rqd_controller import limits
from rqd_controller.worlds.model import Dynamics, World
from rqd_node.arrays import Bools, Floats, Ints
from rqd_node.errors import InputError

# Single precision leaves this much of a sum, and nobody needs to hear about it.
_EXACT = 1e-6
_MOST_ROUNDING = 0.05


@dataclass(frozen=True)
class Transitions:
    """An entry for each transition, in any order. Two entries may lead from one pair to one state."""

    pair: Ints
    next_state: Ints
    probability: Floats
    terminated: Bools
    cost: Floats
    place: Callable[[Ints], str] = lambda entries: ""
    """The start of a message about some entries, such as "pump.csv:7: "."""


def numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def check_size(states: int, actions: int, outcomes: int = 0) -> None:
    if not states or not actions:
        raise InputError("the world is empty. Give it at least one state and one action.")
    if states * actions > limits.PAIRS:
        raise InputError(
            f"{states:,} states by {actions:,} actions are more than the limit of {limits.PAIRS:,} pairs. "
            "Give a smaller world."
        )
    if outcomes > limits.OUTCOMES:
        raise InputError(
            f"{outcomes:,} transitions are more than the limit of {limits.OUTCOMES:,}. Give a sparser world."
        )


def check_names(names: Sequence[str], count: int, noun: str) -> tuple[str, ...]:
    if len(names) != count:
        raise InputError(f"the world has {count:,} {noun}, and {len(names):,} are named. Name each one.")
    if "" in names:
        raise InputError(f"one of the {noun} has an empty name. Name each one.")
    if len(set(names)) < count:
        raise InputError(f'two {noun} are called "{Counter(names).most_common(1)[0][0]}". Rename one.')
    return tuple(names)


def start_from(weights: Floats) -> Floats:
    """The start distribution, from probabilities that may be rounded."""
    total = weights.sum()
    if (
        not (weights >= 0).all()
        or not abs(total - 1) <= min(_rounding(weights).sum(), _MOST_ROUNDING) + _EXACT
    ):
        raise InputError(
            f"the start's probabilities sum to {total:.6g}. Give numbers from 0 to 1 that sum to 1."
        )
    start: Floats = weights / total
    return start


def assemble(states: Sequence[str], actions: Sequence[str], entries: Transitions, start: Floats) -> World:
    check_size(len(states), len(actions), len(entries.pair))
    pairs = len(states) * len(actions)

    def named(pair: int) -> str:
        return f'state "{states[pair // len(actions)]}" with action "{actions[pair % len(actions)]}"'

    _check_entries(entries, named)
    sums = np.asarray(np.bincount(entries.pair, entries.probability, pairs), np.float64)
    notes = _check_sums(entries, sums, named)
    kept = np.flatnonzero(entries.probability > 0)
    kept = kept[np.argsort(entries.pair[kept], kind="stable")]
    pair = entries.pair[kept]
    probability = entries.probability[kept] / sums[pair]
    offsets = np.concatenate([[0], np.cumsum(np.bincount(pair, minlength=pairs))])
    # Taken about the pair's first cost, the mean of equal costs is that cost to the last bit.
    costs = entries.cost[kept]
    first = costs[offsets[:-1]]
    cost = first + np.bincount(pair, probability * (costs - first[pair]), pairs)
    dynamics = Dynamics(offsets, entries.next_state[kept], probability, entries.terminated[kept], start)
    return World(tuple(states), tuple(actions), cost.reshape(len(states), -1), dynamics, notes=notes)


def _check_entries(entries: Transitions, named: Callable[[int], str]) -> None:
    probability, cost = entries.probability, entries.cost
    for wrong, values, message in (
        (~((probability >= 0) & (probability <= 1 + _EXACT)), probability, "probability {:.6g}. Give 0 to 1"),
        (~(np.abs(cost) <= limits.COST), cost, f"cost {{:.6g}}. Give a number within ±{limits.COST:g}"),
    ):
        if wrong.any():
            entry = int(wrong.argmax())
            problem = message.format(values[entry])
            raise InputError(
                f"{entries.place(np.array([entry]))}{named(entries.pair[entry])} has the {problem}."
            )


def _rounding(probabilities: Floats) -> Floats:
    """How far rounding may have moved each probability: half its last decimal, and at most 0.005."""
    moved = np.zeros(len(probabilities))
    for decimals in range(7, 1, -1):
        moved[np.abs(probabilities - probabilities.round(decimals)) < 3e-8] = 0.5 * 10.0**-decimals
    return np.where(probabilities > 0, moved, 0.0)


def _check_sums(entries: Transitions, sums: Floats, named: Callable[[int], str]) -> tuple[str, ...]:
    off = np.abs(sums - 1) > _EXACT
    if not off.any():
        return ()
    doubted = np.flatnonzero(off[entries.pair])
    allowed = np.bincount(entries.pair[doubted], _rounding(entries.probability[doubted]), len(sums))
    wrong = np.abs(sums - 1) > np.minimum(allowed, _MOST_ROUNDING) + _EXACT
    pair = int((wrong if wrong.any() else off).argmax())
    own = np.flatnonzero(entries.pair == pair)
    finding = f"the probabilities of {named(pair)} sum to {sums[pair]:.6g}"
    if wrong.any():
        place = entries.place(own) if len(own) else ""
        raise InputError(f"{place}{finding}. Make them sum to 1.")
    others = f" So were those of {off.sum() - 1:,} more." if off.sum() > 1 else ""
    return (f"T{finding[1:]}. They look rounded, and were scaled to sum to 1.{others}",)
