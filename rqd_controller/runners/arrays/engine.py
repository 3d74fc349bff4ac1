"""All nodes' rounds, on one table with a column for each node.

The rule, the defences, the attacks and the draws are the nodes' own code. What differs is how values get from
one node to another: by indexing, where the event simulator sends frames.
"""

from collections import deque
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby
from math import isfinite

import numpy as np

from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.runners.arrays.defenders import Defenders
from rqd_controller.runners.arrays.edges import Edges
from rqd_controller.runners.arrays.liars import Liars
from rqd_controller.runners.arrays.records import NodeState, Records
from rqd_controller.runners.progress import Interruption
from rqd_node.arrays import Bools, Floats
from rqd_node.defences.memory import pack
from rqd_node.learning.agent import spread_over
from rqd_node.learning.aggregator import describe_round
from rqd_node.learning.block import Block
from rqd_node.learning.costs import CostColumns
from rqd_node.learning.learner import ALL, make_learner
from rqd_node.learning.suspicion import is_sampled, sample_interval
from rqd_node.protocol.liar import Liar


class Engine:
    """Steps a batch of plans as one large network. Each plan gets the bits that it would get alone.

    The plans must have the same `batch_key`, and are quickest if those with one defence stand together. Call
    `go_through` for each block in order, and then `stop`. With a folder for each plan, the engine writes what
    the nodes would have recorded. Without folders, read `tables` between blocks.
    """

    def __init__(self, plans: Sequence[Plan], folders: Sequence[RunFolder] = ()) -> None:
        _keep_freed_memory()
        self._params = plans[0].params
        self._edges = Edges(plans)
        configs = self._edges.configs
        states = [plan.state(name) for plan in plans for name in plan.nodes]
        tables = np.stack([state["table"].ravel() for state in states], axis=1)
        learned = [state.get("learner_memory") for state in states]
        self._learner = make_learner(plans[0].rule, self._params, tables, states[0].get("visits"), learned)
        self._costs = CostColumns(
            configs,
            [plan.cost_tables(name) for plan in plans for name in plan.nodes],
            places=[place for plan in plans for place in range(len(plan.nodes))],
        )
        for costs, state in zip(self._costs.nodes, states, strict=True):
            costs.restore(state)

        memories = [state.get("memory") for state in states]
        self._defenders = []
        for _, same in groupby(range(len(configs)), lambda node: configs[node].rule.defence):
            nodes = list(same)
            self._defenders.append(Defenders(self._edges, range(nodes[0], nodes[-1] + 1), memories))
        self._liars = Liars(self._edges, [state.get("attack_memory") for state in states])
        turns = [(node, turn) for node, config in enumerate(configs) for turn in config.attacks]
        self._turns = deque(sorted(turns, key=lambda each: each[1].at))
        self._arranged_for: tuple[int, ...] | None = None
        """Each plan's graph when the links were last arranged. None after a change of role."""

        self._records = Records(plans, folders, self._edges) if folders else None
        self._exchange_interval = plans[0].rule.every
        self._sample_interval = sample_interval(configs[0])
        self._last_snapshot = 0
        self.position = 0
        self.round = 0

    def tables(self, plans: Iterable[int], names: Collection[str]) -> Floats:
        """The tables of these nodes in the plans with these indices, (plans, nodes, pairs)."""
        return self._learner.table.T[[[self._edges.networks[plan][name] for name in names] for plan in plans]]

    def go_through(self, block: Block, interruption: Interruption) -> bool:
        """Learn from a block. Returns False if that was interrupted before the block's end."""
        self._take_turns(block.start)
        self._arrange(block.start)
        self._learner.begin(block, self._costs.begin(block))
        lost = self._edges.lost(block)
        self._heard: Bools | None = None if lost is None else self._listened & ~lost
        """The links that bring a sound frame, (rounds, links). None while all that are listened to do."""
        for index in range(block.rounds):
            if interruption.signal:
                return False
            self._step(block, index)
        if self._records:
            heard = self._listened[None] if self._heard is None else self._heard
            self._records.count_frames(block, self._learner.exchanging(block), self._learned, heard)
            self._records.count_bytes(block, self._widths(block), lost)
        self._learner.end()
        self._costs.end()
        self.position = block.end
        self.round = block.first_round + block.rounds
        if block.snapshot:
            self._snapshot_all()
        return True

    def stop(self) -> bool:
        """Record what was learned up to the last whole block. Returns whether that was the run's last."""
        if self._last_snapshot < self.position:
            self._snapshot_all()
        if self._records:
            self._records.flush()
        return self.position == self._params.length

    def _take_turns(self, position: int) -> None:
        while self._turns and self._turns[0][1].at <= position:
            node, turn = self._turns.popleft()
            costs = self._costs.nodes[node]
            liar = None if turn.attack is None else Liar(self._edges.configs[node], turn.attack, turn.planned)
            self._liars.take_turn(node, liar)
            self._arranged_for = None
            costs.forged = liar.forged(costs.expected(0)) if liar else None
            if liar is None:
                costs.forget()
            if self._records:
                self._records.swap(node, turn.attack, position, self.round)
                if liar is None:
                    self._records.snapshots(self._states([node]), position, self.round, returned=True)

    def _arrange(self, position: int) -> None:
        """Work out where each node's values come from, if the roles or a graph have changed."""
        edges = self._edges
        graphs = tuple(edges.configs[min(nodes.values())].graph_at(position) for nodes in edges.networks)
        if graphs == self._arranged_for:
            return
        self._arranged_for = graphs
        overhears = {node: liar.overhears for node, liar in self._liars.by_node.items()}
        self._learned, self._listened = edges.in_use(position, overhears)
        self._sources = self._liars.arrange(position, self._listened)
        for defenders in self._defenders:
            defenders.arrange(self._learned, self._sources)
        if self._records:
            self._records.arrange(position, self._liars.by_node)

    def _step(self, block: Block, index: int) -> None:
        learner = self._learner
        own = learner.own(index)
        exchanged = learner.exchanged(index)
        sent = own if exchanged is ALL else own[exchanged]
        if not len(sent):
            learner.learn(index, own, None)
            return
        number = block.first_round + index
        pairs = learner.pairs(index) if exchanged is ALL else learner.pairs(index)[exchanged]
        # A sum is finite if all its parts are, and is much quicker to test.
        is_finite = isfinite(sent.sum())
        if self._liars.by_node:
            heard = None if self._heard is None else self._heard[index]
            if not is_finite:
                sound = _finite_columns(sent)[self._edges.sender]
                heard = sound if heard is None else heard & sound
            values = self._liars.speak(number, pairs, sent, heard)
            lies = values[len(self._edges.configs) :]
            is_finite = is_finite and isfinite(lies.sum())
        else:
            values = sent.T.copy()
        if not is_finite:
            self._refuse(block, index, ~_finite_columns(values.T)[self._sources])

        heard = None if self._heard is None else self._heard[index]
        sampled = self._records is not None and is_sampled(
            number, self._sample_interval, self._exchange_interval
        )
        pull = np.zeros(sent.shape)
        for defenders in self._defenders:
            if not sampled and defenders.is_quick(heard):
                defenders.quick_pull(values, heard, pull)
                continue
            step = learner.step_size(index)
            round_ = describe_round(
                self._params, block, index, pairs, step if isinstance(step, float) else step[exchanged]
            )
            samples = defenders.pull(values, heard, round_, sampled, pull)
            if self._records:
                self._records.count_samples(samples)
        learner.learn(index, own, spread_over(own, exchanged, pull))

    def _refuse(self, block: Block, index: int, unsound: Bools) -> None:
        """Leave out the frames of this round that hold a value which is not finite."""
        if self._heard is None:
            self._heard = np.repeat(self._listened[None], block.rounds, axis=0)
        refused = self._heard[index] & unsound
        self._heard[index] &= ~refused
        if self._records:
            self._records.count_refused(refused)

    def _widths(self, block: Block) -> list[int]:
        """How many values each round of the open block exchanges."""
        learner = self._learner
        if self._exchange_interval > 1:
            return [len(learner.pairs(index)[learner.exchanged(index)]) for index in range(block.rounds)]
        return [len(learner.pairs(index)) for index in range(block.rounds)]

    def _snapshot_all(self) -> None:
        self._last_snapshot = self.position
        if self._records:
            self._records.snapshots(self._states(range(len(self._edges.configs))), self.position, self.round)

    def _states(self, nodes: Sequence[int]) -> list[NodeState]:
        """What a snapshot holds of these nodes. At the run's end that is all that a later run may need."""
        is_final = self.position == self._params.length
        tables = self._learner.table.T.copy()
        states = []
        for defenders in self._defenders:
            aggregator = defenders.aggregator
            suspicion = aggregator.suspicion.of_all([self._edges.senders[node] for node in defenders.nodes])
            for node in (node for node in nodes if node in defenders.nodes):
                place = node - defenders.nodes.start
                state = NodeState(node, {"table": tables[node]}, *suspicion[place])
                if liar := self._liars.by_node.get(node):
                    state.attack = liar.attack.kind
                    state.told = self._liars.told(node)
                if is_final:
                    costs = self._costs.nodes[node]
                    state.arrays |= {
                        "visits": self._learner.visits,
                        "means": costs.means,
                        "counts": costs.counts,
                    }
                    if aggregator.remembers:
                        state.arrays["memory"] = aggregator.memory(place)
                    if remembered := self._liars.memory(node):
                        state.arrays["attack_memory"] = pack(remembered)
                    if (learned := self._learner.memory(node)) is not None:
                        state.arrays["learner_memory"] = learned
                states.append(state)
        return states


def _finite_columns(values: Floats) -> Bools:
    return np.asarray(np.isfinite(values).all(axis=0))


def _keep_freed_memory() -> None:
    """glibc hands a large array back to the kernel once it is freed, and the next round pays to get it again.

    It stops doing so for sizes below that of the largest block that it has seen freed, up to 32 MiB.
    """
    np.empty(31 * 2**20, np.uint8)
