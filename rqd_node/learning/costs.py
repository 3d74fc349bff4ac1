"""What a node pays at each step, and the cost that it feeds the rule."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rqd_node.arrays import Floats, Ints
from rqd_node.config import NodeConfig
from rqd_node.learning import draws
from rqd_node.learning.block import Block
from rqd_node.learning.touches import touches_of


@dataclass(frozen=True)
class ForgedCosts:
    """The costs that a `false-cost` liar learns from, in the first `lie` of every `of` rounds."""

    table: Floats | Callable[[Floats], Floats]
    """The false cost of each pair, (pairs,); or with features, a function of the true costs of the steps."""
    lie: int = 1
    of: int = 1


class PrivateCosts:
    """One node's costs, which no other node learns.

    At each step the node pays its mean cost for the pair, or its sensor's reading, plus its own noise, plus
    the block's public cost. Under `estimate: mean`, the rule is fed the running mean of what the node has
    paid at that pair. Otherwise it is fed the payment itself. After `window` payments at a pair, each new one
    has the weight 1 / window in the mean.

    With tilings, the rule updates weights and not pairs. A weight's payment in a round is the mean over the
    round's steps that touch it, and each weight has a running mean of its own.

    For each block, call `begin` and later `end`. `means` and `counts` change only in `end`.
    """

    def __init__(self, config: NodeConfig, mean_costs: Floats) -> None:
        """`mean_costs` holds a table of (pairs,), and one more for each of the node's `cost_changes`."""
        self._params = config.params
        self._changes = config.cost_changes
        self._tables = mean_costs.reshape(len(self._changes) + 1, -1)
        self._noise = config.noise
        self._noise_seed = draws.derive(config.seed, "noise")
        self._feeds_mean = config.estimate == "mean"
        self._window = config.window or inf
        self.forged: ForgedCosts | None = None
        """Set while the node is a `false-cost` liar."""

        # A node with a sensor needs the means even under `estimate: sample`, to replace a failed reading.
        size = config.params.space.pairs if self._feeds_mean or config.sensor else 0
        self.means = np.zeros(size)
        """The running mean of what was paid at each pair, (pairs,). It is empty if the node keeps none."""
        self.counts = np.zeros(size, np.intp)
        """The number of payments that each mean has taken in."""
        self._pending: tuple[Ints | slice, Floats, Ints] | None = None
        """The pairs that the open block visits, with the means and counts that `end` will give them."""

    def expected(self, position: int) -> Floats:
        """The true mean cost of each pair at this position of the run, with the shape (pairs,)."""
        table: Floats = self._tables[bisect_right(self._changes, position)]
        return table

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Take the running means from an agent's state, if it has any."""
        if len(self.means) and len(state.get("means", ())):
            self.means = state["means"].copy()
            self.counts = state["counts"].astype(np.intp)

    def forget(self) -> None:
        """Start the running means afresh."""
        self.means = np.zeros_like(self.means)
        self.counts = np.zeros_like(self.counts)

    def begin(self, block: Block, reading: Floats | float | None = None) -> Floats:
        """The costs to feed the rule: (sweeps, pairs), or (steps,) for a walk, or with tilings (touches,).

        A node with a sensor passes its `reading`, or one for each step. A reading is NaN if there was none.
        """
        paid = self._paid(block, reading)
        touches = touches_of(block, self._params)
        if touches:
            paid = touches.mean_over_steps(paid)

        # The mean of a cost that never varies is that cost. A liar's forged costs are fed as they are, too.
        varies = self._noise > 0 or block.public_cost is not None or bool(self._changes or touches)
        needs_means = reading is not None or (self._feeds_mean and varies)
        if not needs_means:
            return paid

        # The kinds of run differ in what has a running mean: a weight, a column of weights, or a pair.
        if touches:
            return self._average_walk(touches.weight, paid)
        if block.observed is not None:
            # A linear learner needs means only to replace a failed reading.
            return self._average_walk(block.observed.action % block.shape[1], paid)
        if block.pair is not None:
            return self._average_walk(block.pair, paid)
        return self._average_sweeps(block, paid)

    def end(self) -> None:
        """Make the block's payments a part of `means` and `counts`."""
        if self._pending is not None:
            pairs, means, counts = self._pending
            self.means[pairs] = means
            self.counts[pairs] = counts
            self._pending = None

    def _paid(self, block: Block, reading: Floats | float | None) -> Floats:
        if reading is not None:
            paid = np.full(block.units, reading)
        else:
            paid = _at_steps(block, self.expected(block.start))
            if self.forged is not None and not callable(self.forged.table):
                paid = self._while_lying(block, _at_steps(block, self.forged.table), paid)
        if self._noise:
            # A run that continues another draws on from where that one stopped.
            steps_per_unit = paid.size // block.units
            first_step = (self._params.before + block.start) * steps_per_unit
            noise = draws.normal(self._noise_seed, first_step, paid.size)
            paid = paid + self._noise * noise.reshape(paid.shape)
        if block.public_cost is not None:
            paid = paid + block.public_cost.reshape(paid.shape)
        if self.forged is not None and callable(self.forged.table):
            paid = self._while_lying(block, self.forged.table(paid), paid)
        return paid

    def _while_lying(self, block: Block, false: Floats, honest: Floats) -> Floats:
        """The `false` costs in the rounds in which the liar lies, and the `honest` ones in the others."""
        forged = self.forged
        assert forged is not None
        if forged.lie == forged.of:
            return false
        in_block = np.arange(block.rounds)[:, None] if block.round is None else block.round.astype(np.intp)
        rounds = self._params.rounds_before + block.first_round + in_block
        return np.where(rounds % forged.of < forged.lie, false, honest)

    def _average_sweeps(self, block: Block, paid: Floats) -> Floats:
        """The running means after each sweep, with the shape of `paid`, (sweeps, pairs)."""
        fed = np.empty(paid.shape)
        means = self.means
        all_equal = self.counts.min() == self.counts.max()
        counts = self.counts[0] if all_equal else self.counts
        for sweep, costs in enumerate(paid):
            means = means + (costs - means) / np.minimum(counts + sweep + 1, self._window)
            fed[sweep] = means
        self._pending = slice(None), means, self.counts + block.units
        return fed

    def _average_walk(self, step_pairs: Ints, paid: Floats) -> Floats:
        """What the rule is fed at each step, (steps,). A mean takes the place of a missing reading."""
        pairs, places = np.unique(step_pairs, return_inverse=True)
        means = self.means[pairs].tolist()
        counts = self.counts[pairs].tolist()
        fed = []
        for place, cost in zip(places.tolist(), paid.tolist(), strict=True):
            if isnan(cost):
                fed.append(means[place] if counts[place] else self._overall_mean(pairs, means, counts))
                continue
            counts[place] += 1
            means[place] += (cost - means[place]) / min(counts[place], self._window)
            fed.append(means[place] if self._feeds_mean else cost)
        self._pending = pairs.astype(np.intp), np.array(means), np.array(counts)
        return np.array(fed)

    def _overall_mean(self, pairs: Ints, means: list[float], counts: list[int]) -> float:
        """For a pair that has no reading yet: the mean over all pairs' readings, or 0 before the first.

        The open block has so far brought `pairs` to these `means` and `counts`.
        """
        all_means = self.means.copy()
        all_means[pairs] = means
        all_counts = self.counts.copy()
        all_counts[pairs] = counts
        total = np.add.accumulate(all_means * all_counts)[-1]
        return float(total / max(all_counts.sum(), 1))


def _at_steps(block: Block, table: Floats) -> Floats:
    """The entry of `table` (pairs,) at each step: (steps,) for a walk, and else (sweeps, pairs)."""
    if block.pair is None:
        return np.broadcast_to(table, (block.units, len(table)))
    return table[block.pair]


class CostColumns:
    """The costs of many nodes, with a last axis for nodes. The array engine and the judge use this.

    Each node gets what its own `PrivateCosts` would give. Costs that never vary are looked up all at once.
    """

    def __init__(
        self, configs: Sequence[NodeConfig], mean_costs: Sequence[Floats], places: Sequence[int] | None = None
    ) -> None:
        """`places` are the nodes' indices in the plan, if these are not all its nodes in order."""
        self._params = configs[0].params
        self._places = list(range(len(configs)) if places is None else places)
        self.nodes = [PrivateCosts(config, means) for config, means in zip(configs, mean_costs, strict=True)]
        self._steady = np.stack([costs.expected(0) for costs in self.nodes], axis=1)
        self._varying = {
            node
            for node, config in enumerate(configs)
            if config.noise or config.sensor or config.cost_changes
        }
        self._feeding_means = {node for node, config in enumerate(configs) if config.estimate == "mean"}
        self._begun: list[int] = []

    def begin(self, block: Block, readings: Mapping[int, Floats | float | None] = {}) -> Floats:
        """The costs to feed the rule, given the reading of each node that has a sensor.

        The shape is (steps, nodes) for a walk, or with tilings (touches, nodes). For sweeps it is (sweeps,
        pairs, nodes), or (1, pairs, nodes) if every sweep costs the same.
        """
        costs = self._steady[None] if block.pair is None else self._steady[block.pair]
        forging = {node for node, own in enumerate(self.nodes) if own.forged is not None}
        one_by_one = self._varying | forging
        if block.public_cost is not None:
            costs += block.public_cost[:, None]
        if block.node_costs is not None:
            costs += block.node_costs[:, self._places]
        if touches := touches_of(block, self._params):
            costs = touches.mean_over_steps(costs)
        if block.public_cost is not None or block.node_costs is not None or touches:
            one_by_one |= self._feeding_means
        self._begun = sorted(one_by_one)
        if one_by_one and block.pair is None:
            costs = np.repeat(costs, block.units, axis=0)
        for node in self._begun:
            costs[..., node] = self.nodes[node].begin(block.for_node(self._places[node]), readings.get(node))
        return costs

    def end(self) -> None:
        for node in self._begun:
            self.nodes[node].end()
