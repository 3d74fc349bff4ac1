"""Which weights each round of a block updates, when Q-learning uses tilings."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rqd_node.arrays import Floats, Ints
from rqd_node.config import RunParams
from rqd_node.learner_config import Tilings
from rqd_node.learning.block import Block
from rqd_node.learning.features import active_tiles


@dataclass(frozen=True)
class Touches:
    """A *touch* is one round's update of one weight. A step touches its action's weight in each tiling.

    Several steps of a round may share a touch. Touches are sorted by round, and then by weight.
    """

    weight: Ints
    """The index, in the flat array, of the weight of each touch: shape (touches,)."""
    steps: Floats
    """How many steps share each touch, (touches,)."""
    of_step: Ints
    """The touches of each step, with the shape (steps, tilings)."""
    next_tiles: Ints
    """The tiles of each step's next state, with the shape (steps, tilings)."""
    touches_by_round: list[slice]
    """For each round of the block, its part of the arrays with the shape (touches,)."""
    steps_by_round: list[slice]
    """For each round of the block, its part of the arrays whose first axis is for steps."""

    def mean_over_steps(self, values: Floats, index: int | None = None) -> Floats:
        """For each touch, the mean of `values` over its steps: (steps, ...) gives (touches, ...).

        With an `index`, both sides hold only that round. The steps are added in the order of time.
        """
        touches = slice(0, len(self.weight))
        of_step = self.of_step
        if index is not None:
            touches = self.touches_by_round[index]
            of_step = self.of_step[self.steps_by_round[index]] - touches.start

        # `bincount` adds in order, but only along one axis. So each touch gets a bin for each column.
        columns = values.size // len(values)
        bins = of_step[..., None] * columns + np.arange(columns)  # (steps, tilings, columns)
        tilings = of_step.shape[1]
        repeated = np.repeat(values.reshape(-1, columns), tilings, axis=0)  # (steps × tilings, columns)
        sums = np.bincount(bins.ravel(), repeated.ravel()).reshape(-1, columns)  # (touches, columns)
        means: Floats = sums / self.steps[touches, None]
        return means.reshape(-1, *values.shape[1:])


def touches_of(block: Block, params: RunParams) -> Touches | None:
    """The block's touches, or None in a run without tilings."""
    learning = params.learning
    if learning is None or not learning.uses_tiles:
        return None
    grid = learning.features
    assert isinstance(grid, Tilings)
    return block.derived("touches", lambda: _find_touches(block, grid))


def _find_touches(block: Block, grid: Tilings) -> Touches:
    seen = block.observed
    assert seen is not None and block.round is not None
    tiles, actions = block.shape
    weights = active_tiles(grid, seen.observation) * actions + seen.action[:, None]  # (steps, tilings)
    # A round and a weight make one sortable key.
    keys = block.round[:, None].astype(np.int64) * (tiles * actions) + weights
    distinct, of_step, steps = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    round_of_touch, weight = np.divmod(distinct, tiles * actions)
    return Touches(
        weight=weight.astype(np.intp),
        steps=steps.astype(np.float64),
        of_step=of_step.reshape(weights.shape),
        next_tiles=active_tiles(grid, seen.next_observation),
        touches_by_round=slices_by_round(round_of_touch),
        steps_by_round=slices_by_round(block.round),
    )


def slices_by_round(rounds: Ints) -> list[slice]:
    """The items of each round, given each item's round in rising order."""
    bounds = [0, *np.bincount(rounds.astype(np.intp)).cumsum().tolist()]
    return [slice(first, end) for first, end in pairwise(bounds)]
