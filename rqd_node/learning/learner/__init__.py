"""The learners. A learner says which entries each round updates, and what a node's own experience adds.

The exchange, the defences, the attacks, the journals and the replay know nothing more about it.

    base.py      the contract
    whole.py     the part that all learners share whose rounds update every entry
    tables.py    the paper's Q-table, for sweeps and for a walk
    tiles.py     Q-learning on tilings, which keeps the envelope
    linear.py    linear Q-learning and TD(λ)
    custom.py    a user's learner
"""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from rqd_node.arrays import Floats, Ints
from rqd_node.config import Rule, RunParams
from rqd_node.learner_config import CustomLearner, TemporalDifference
from rqd_node.learning.learner.base import ALL, BaseLearner, MonotoneLearner
from rqd_node.learning.learner.custom import UsersLearner
from rqd_node.learning.learner.linear import LinearQLearner, TDLearner
from rqd_node.learning.learner.tables import SweepLearner, WalkLearner
from rqd_node.learning.learner.tiles import TileLearner

__all__ = ["ALL", "BaseLearner", "MonotoneLearner", "make_learner"]


def make_learner(
    rule: Rule,
    params: RunParams,
    table: Floats,
    visits: Ints | None = None,
    memories: Sequence[NDArray[Any] | None] = (),
) -> BaseLearner:
    """The run's learner. `table` has the shape (pairs,), or (pairs, learners) for many at once.

    `memories` holds what `BaseLearner.memory` last gave for each of them. Without it, they start afresh.
    """
    learner = _kind_of(params)(rule, params, table, visits)
    for column, memory in enumerate(memories):
        if memory is not None:
            learner.restore(column, memory)
    return learner


def _kind_of(params: RunParams) -> type[BaseLearner]:
    learning = params.learning
    if learning is None:
        return SweepLearner if params.sampling == "sweeps" else WalkLearner
    if isinstance(learning.learner, CustomLearner):
        return UsersLearner
    if isinstance(learning.learner, TemporalDifference):
        return TDLearner
    return TileLearner if learning.uses_tiles else LinearQLearner
