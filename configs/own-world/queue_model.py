"""A queue whose server works at one of three speeds, as sparse matrices."""

import numpy as np
from scipy import sparse

SPEEDS = {"slow": (0.2, 0.0), "normal": (0.45, 0.3), "fast": (0.65, 1.0)}
"""The chance that a job is finished in a step, and what the step costs."""


def make(places=20, arrival=0.3):
    matrices = []
    for service, _ in SPEEDS.values():
        stay = np.full(places + 1, 1 - arrival - service)
        stay[0] += service
        stay[-1] += arrival
        matrices.append(sparse.diags([[service] * places, stay, [arrival] * places], [-1, 0, 1]))
    waiting = 0.1 * np.arange(places + 1)
    cost = np.column_stack([waiting + price for _, price in SPEEDS.values()])
    return {"P": matrices, "cost": cost, "actions": list(SPEEDS)}
