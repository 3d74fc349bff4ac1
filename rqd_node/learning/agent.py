"""One node's learning, a round at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rqd_node.arrays import Floats, Ints
from rqd_node.config import NodeConfig
from rqd_node.defences.memory import pack, unpack
from rqd_node.defences.state import Round
from rqd_node.learning.aggregator import Aggregator, describe_round
from rqd_node.learning.block import Block
from rqd_node.learning.costs import PrivateCosts
from rqd_node.learning.learner import ALL, make_learner

State = Mapping[str, NDArray[Any]]
"""What an agent carries from one block to the next, as flat arrays. Only `table` is required.

    table             the Q-values, or the weights of features, (pairs,)
    visits            how often each pair has been updated, (pairs,)
    means             the running mean of each pair's costs, (pairs,), or empty if the node keeps none
    counts            the number of costs in each mean
    memory            what the defence remembers, packed
    attack_memory     what the node's attacks remember, packed
    learner_memory    what the learner remembers beside its table, packed
"""

_ONLY_NODE = np.zeros(1, np.intp)


class Agent:
    """A node without its network: its table, its private costs and its defence.

    The daemon, the event simulator and the judge's replay all learn through this class. So the same blocks
    and the same values heard give the same bits in each. The order of calls is:

        agent.begin(block)
        for index in range(block.rounds):
            values = agent.open(index)     # send these to the neighbours, and collect theirs
            agent.close(heard, slots)
        agent.end()

    `state` changes only in `end`, so a checkpoint never holds half a block.
    """

    def __init__(self, config: NodeConfig, mean_costs: Floats, state: State) -> None:
        """`mean_costs` is as for `PrivateCosts`, and `state` is where the agent starts from."""
        self._rule = config.rule
        self._params = config.params
        self._senders = config.senders
        self.learner = make_learner(
            config.rule,
            config.params,
            state["table"].ravel(),
            state.get("visits"),
            [state.get("learner_memory")],
        )
        self.costs = PrivateCosts(config, mean_costs)
        self.costs.restore(state)
        self.aggregator = Aggregator([config], [state.get("memory")])
        self.attack_memory = unpack(state.get("attack_memory"))
        """For `Liar.tell`. It is kept here so that it is stored, and restored, with the table."""
        self._copy_memory()

    def rewire(self, config: NodeConfig) -> None:
        """Go on with a configuration that has more rewirings, and perhaps more senders, even in a block."""
        old = self.aggregator
        self.aggregator = Aggregator([config], [old.memory(0) if old.remembers else None])
        self.aggregator.suspicion.restore(config.senders, old.suspicion.records(self._senders))
        self._senders = config.senders

    def join_from(self, state: State) -> None:
        """Start from this `table` and these `visits`. Call this only before the first block."""
        self.learner = make_learner(self._rule, self._params, state["table"], state["visits"])

    def begin(self, block: Block, reading: Floats | float | None = None) -> None:
        """Start a block. A node with a sensor passes its `reading`, which is NaN if there was none."""
        self._block = block
        self.learner.begin(block, self.costs.begin(block, reading))

    def open(self, index: int) -> Floats:
        """Open the block's round `index`, and return the values that a regular node sends in it.

        They have the shape (width,). Under `exchange.every` they may be fewer than the round updates, or
        none.
        """
        self._index = index
        self._own = self.learner.own(index)
        self._exchanged = self.learner.exchanged(index)
        self._sent = self._own if self._exchanged is ALL else self._own[self._exchanged]
        return self._sent

    @property
    def pairs(self) -> Ints:
        """The pair of each value that `open` returned, with the shape (width,)."""
        pairs = self.learner.pairs(self._index)
        return pairs if self._exchanged is ALL else pairs[self._exchanged]

    def sample(self, heard: Floats, slots: Sequence[int]) -> tuple[Ints, int] | None:
        """Count overruled values in the open round, as `Aggregator.sample` does.

        See `close` for the inputs.
        """
        return self.aggregator.sample(*self._for_aggregator(heard, slots))

    def close(self, heard: Floats, slots: Sequence[int]) -> Floats:
        """Learn from the open round, and return the new value of each pair that the round updates.

        `heard` has the shape (rows, width), with a row of finite values for each neighbour that was heard.
        `slots` gives the index of each row's sender in `NodeConfig.senders`.
        """
        if not len(heard):
            return self.learner.learn(self._index, self._own, None)
        if self.aggregator.is_plain:
            pull = self.aggregator.defence.pull(self._sent, heard)
        else:
            pull = self.aggregator.pull(*self._for_aggregator(heard, slots))[:, 0]
        return self.learner.learn(self._index, self._own, spread_over(self._own, self._exchanged, pull))

    def end(self) -> None:
        """End the block, and make what it taught a part of `state`."""
        self.learner.end()
        self.costs.end()
        self._copy_memory()

    @property
    def state(self) -> State:
        """The agent's state after the last block that ended."""
        state: dict[str, NDArray[Any]] = {
            "table": self.learner.table,
            "visits": self.learner.visits,
            "means": self.costs.means,
            "counts": self.costs.counts,
        }
        if self._memory is not None:
            state["memory"] = self._memory
        if self._attack_memory is not None:
            state["attack_memory"] = self._attack_memory
        learner_memory = self.learner.memory(0)
        if learner_memory is not None:
            state["learner_memory"] = learner_memory
        return state

    def suspicion(self) -> tuple[list[float], dict[str, int]]:
        """A score for each sender, and for each suspect the position from which it has been one."""
        return self.aggregator.suspicion.of_all([self._senders])[0]

    def _copy_memory(self) -> None:
        # The defence changes its memory in every round, and `state` must show it as of the block's end.
        self._memory = self.aggregator.memory(0) if self.aggregator.remembers else None
        self._attack_memory = pack(self.attack_memory) if self.attack_memory else None

    def _for_aggregator(
        self, heard: Floats, slots: Sequence[int]
    ) -> tuple[Floats, Floats, Ints, Ints, Round]:
        """The aggregator's arguments for the open round.

        Its arrays have a last axis for nodes, here of one.
        """
        step = self.learner.step_size(self._index)
        if not isinstance(step, float):
            step = step[self._exchanged, None]
        round_ = describe_round(self._params, self._block, self._index, self.pairs, step)
        return self._sent[:, None], heard[..., None], np.array(slots)[:, None], _ONLY_NODE, round_


def spread_over(own: Floats, exchanged: Ints | slice, pull: Floats) -> Floats:
    """A pull with the shape of `own`: `pull` at the places that were `exchanged`, and 0 at the others."""
    if exchanged is ALL:
        return pull
    whole = np.zeros(own.shape)
    whole[exchanged] = pull
    return whole
