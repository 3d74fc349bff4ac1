"""Worlds as dense arrays, and back."""

import numpy as np

from rqd_controller.worlds.model import Dynamics


def dense(dynamics, going_on=False):
    """P[state, action, next_state]; with `going_on`, without the transitions that terminate."""
    pairs = np.repeat(np.arange(len(dynamics.offsets) - 1), np.diff(dynamics.offsets))
    table = np.zeros((len(dynamics.offsets) - 1, dynamics.states))
    np.add.at(table, (pairs, dynamics.next_state), dynamics.probability * ~(dynamics.terminated & going_on))
    return table.reshape(dynamics.states, dynamics.actions, dynamics.states)


def regular(next_state, probability, terminated=False):
    """Dynamics from arrays of the shape (states, actions, outcomes)."""
    states, actions, width = next_state.shape
    return Dynamics(
        np.arange(states * actions + 1) * width,
        next_state.ravel(),
        np.broadcast_to(probability, next_state.shape).ravel().astype(float),
        np.broadcast_to(terminated, next_state.shape).ravel(),
        np.full(states, 1 / states),
    )
