"""The paper's update of one Q-value, and its step sizes. The package `defences` works out the pull."""

import numpy as np

from rqd_node.arrays import Bools, Floats, Ints
from rqd_node.config import Rule

POWER_BITS = 24
"""The binary places of a step size's power that count."""


def innovation_step(rule: Rule, k: Floats) -> Floats:
    """The step size a, by which a node's own experience counts at a pair that had `k` visits before.

    With a power it is the paper's a₀ / (k + 1)^power. The default falls more slowly the nearer the discount
    is to 1, because values then need more visits to settle.
    """
    if rule.innovation_power is None:
        a = rule.innovation / (1 + (1 - rule.discount) * rule.innovation * k)
    else:
        a = rule.innovation / exact_power(k + 1, rule.innovation_power)
    return np.maximum(a, rule.innovation_floor) if rule.innovation_floor else a


def consensus_step(rule: Rule, k: Floats) -> Floats | float:
    """The step size b, by which the neighbours' pull counts at a pair that had `k` visits before."""
    if not rule.consensus_power:
        return rule.consensus
    return rule.consensus / exact_power(k + 1, rule.consensus_power)


def exact_power(base: Floats, power: float) -> Floats:
    """`base ** power` for a power from 0 to 1, with the same bits on every processor.

    Processors round `pow` differently, but square roots alike. So each binary digit of the power stands for
    one more root: x ** 0.75 is sqrt(x) * sqrt(sqrt(x)).
    """
    product = np.ones(base.shape)
    digits = round(power * 2**POWER_BITS)
    for place in range(POWER_BITS, -1, -1):
        if digits >> place & 1:
            product = product * base
        if not digits % 2**place:
            break
        base = np.sqrt(base)
    return product


def update(
    discount: float,
    own: Floats,
    pull: Floats | None,
    a: Floats | float,
    b: Floats | float,
    cost: Floats,
    future: Floats,
) -> Floats:
    """The new values: own + b · pull + a · (cost + discount · future − own).

    `future` is the least Q-value of each step's next state. `pull` is the sum of the *gaps*, heard − own,
    over the neighbours, as the defence lets them count, or None if nobody was heard. All arrays broadcast to
    the shape of `own`. The order of the operations is fixed, because stored runs must replay bit for bit.
    """
    # Nothing is done in place, which numpy does at half the speed for the single value of a live run's round.
    target = cost + discount * future
    change = a * (target - own)
    if pull is not None:
        change = change + b * pull
    return own + change


def open_to_choice(tried: Bools) -> Bools:
    """The actions that count under `Rule.tried_only`, with a last axis for actions as in `tried`.

    In each state these are the actions that were tried there, or all actions until one has been.
    """
    return tried | ~tried.any(axis=-1, keepdims=True)


def best_actions(q: Floats, visits: Ints | None = None) -> Ints:
    """The cheapest action in each state of `q`, which has the shape (..., states, actions).

    With `visits`, of the shape (states, actions), only the actions that are open to choice count.
    """
    if visits is not None:
        q = np.where(open_to_choice(visits > 0), q, np.inf)
    best: Ints = q.argmin(axis=-1)
    return best
