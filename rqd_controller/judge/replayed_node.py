"""One incarnation of one node, worked out again from its journal."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rqd_controller.judge.evidence import RunEvidence
from rqd_controller.judge.folder_code import FolderCode
from rqd_controller.judge.node_records import Incarnation
from rqd_controller.judge.readings import StoredReadings
from rqd_node.arrays import Floats
from rqd_node.learning.agent import Agent, State
from rqd_node.learning.block import Block
from rqd_node.protocol.liar import Liar

IncarnationId = tuple[str, int]
"""A node's name, and the number of one of its starts."""
RECORD_FRAMES = "With `record: {frames: true}`, each node journals the values that it hears."


class Impossible(Exception):
    """The records do not hold what a replay needs."""


class Contradiction(Exception):
    """The records cannot all be true."""


class ReplayedNode:
    """Runs the node's own `Agent`, and takes from the journal whom the node heard in each round.

    For each block call `begin`, and after its rounds `agent.end`. In each round, call `open` on all nodes
    before `close` on any, because a node closes a round with the values that the others opened it with.
    `everyone` holds the nodes that are open in the round. Values have the shape (width,) of the round.
    """

    def __init__(
        self, evidence: RunEvidence, incarnation: Incarnation, state: State, code: FolderCode
    ) -> None:
        """`state` is what the incarnation started from: the plan's tables, or a checkpoint."""
        start = incarnation.start
        self.config = evidence.plan.nodes[start.node]
        self.agent = Agent(self.config, evidence.plan.cost_tables(start.node), state)
        self.readings = StoredReadings(evidence, start.node)
        self.liar: Liar | None = None
        self._evidence = evidence
        self._code = code
        self._place = evidence.plan.controller.nodes.index(incarnation.start.node)
        self._swaps = incarnation.swaps
        self._senders = self.config.senders
        self._slots = {name: slot for slot, name in enumerate(self._senders)}
        self._entries = incarnation.heard()
        self._next_entry = next(self._entries, None)
        self._heard: list[IncarnationId] = []
        """Whom the node heard in the open round."""
        self._recorded: Floats | None = None
        """The values that it heard, one sender after another, if the journal has them."""
        if start.attack:
            self._attack_with(start.attack, max(start.start - 1, 0))

    def begin(self, block: Block) -> None:
        for swap in self._swaps:
            if swap.position == block.start:
                self._attack_with(swap.attack, block.start)
        neighbours = self.config.neighbours_at(block.start)
        self._in_neighbours = set(neighbours.in_neighbours)
        self._choose_senders()
        self._out_neighbours = neighbours.out_neighbours
        self.agent.begin(block.for_node(self._place), self.readings.at(block))

    def open(self, round_: int, index: int) -> None:
        """Open the run's round `round_`, which is the block's round `index`."""
        self._round = round_
        self._own = self.agent.open(index)
        self._told: dict[str, Floats] | None = None
        while self._next_entry and self._next_entry[0].round <= round_:
            entry, self._recorded = self._next_entry
            by_sender = zip(self._senders, entry.incarnations, strict=True)
            self._heard = [(sender, incarnation) for sender, incarnation in by_sender if incarnation]
            self._next_entry = next(self._entries, None)
            self._choose_senders()

    def _choose_senders(self) -> None:
        """Work out from whom of those heard the node learns. A liar may overhear others too."""
        self._learns_from = [sender for sender, _ in self._heard if sender in self._in_neighbours]
        self._their_slots = [self._slots[sender] for sender in self._learns_from]

    def close(self, everyone: Mapping[IncarnationId, "ReplayedNode"]) -> Floats:
        """The node's values after the round."""
        if not len(self._own):
            return self.agent.close(np.empty((0, 0)), ())
        if self.liar is not None:
            # An attack's memory changes also in a round in which nobody hears the liar.
            self._lies(everyone)
        heard = self.values_heard(everyone)
        rows = np.array([heard[sender] for sender in self._learns_from])
        return self.agent.close(rows, self._their_slots)

    def sent_to(self, receiver: str, everyone: Mapping[IncarnationId, "ReplayedNode"]) -> Floats:
        """The values that the node sent `receiver` in the open round."""
        if self.liar is None:
            return self._own
        told = self._lies(everyone)
        if receiver not in told:
            raise Contradiction(
                f'node "{receiver}" heard "{self.config.name}" in round {self._round}, who was silent.'
            )
        return told[receiver]

    def told(self, receiver: str) -> Floats | None:
        """As `sent_to`, but None for silence. This needs a journal that holds the values heard."""
        return self._own if self.liar is None else self._lies({}).get(receiver)

    def _lies(self, everyone: Mapping[IncarnationId, "ReplayedNode"]) -> dict[str, Floats]:
        """What the liar told each receiver in the open round."""
        assert self.liar is not None
        if self._told is None:
            # Empty while the liar listens, so that journals which claim a circle end in a contradiction.
            self._told = {}
            honest = self.values_heard(everyone) if self.liar.listens else {}
            agent = self.agent
            self._told = self.liar.tell(
                self._round, agent.pairs, self._own, honest, self._out_neighbours, agent.attack_memory
            )
        return self._told

    def values_heard(self, everyone: Mapping[IncarnationId, "ReplayedNode"]) -> dict[str, Floats]:
        """By sender, what the node heard in the open round."""
        name = self.config.name
        width = len(self._own)
        if self._recorded is not None and len(self._recorded) == len(self._heard) * width:
            rows = self._recorded.reshape(-1, width)
            return {sender: row for (sender, _), row in zip(self._heard, rows, strict=True)}
        heard = {}
        for key in self._heard:
            sender = everyone.get(key)
            if sender is None:
                raise Contradiction(f'node "{name}" heard "{key[0]}" in round {self._round}, before it ran.')
            heard[key[0]] = sender._own if sender.liar is None else sender.sent_to(name, everyone)
        return heard

    def _attack_with(self, settings: dict[str, Any] | None, position: int) -> None:
        """Change the node's role at `position`. Without `settings`, the node is regular again."""
        costs = self.agent.costs
        if settings is None:
            self.liar = None
            costs.forged = None
            costs.forget()
            return
        if "python" in settings:
            self._find_code(settings)
        turn = self.config.turn_at(position)
        self.liar = Liar(self.config, settings, turn is None or turn.planned)
        costs.forged = self.liar.forged(costs.expected(0))

    def _find_code(self, settings: dict[str, Any]) -> None:
        """A journal is the liar's own word, so it must not choose what code runs on the judge's machine."""
        name = self.config.name
        given = [turn.attack for turn in self.config.attacks]
        status = self._evidence.run_state.nodes.get(name)
        if status and status.swap:
            given.append(status.swap)
        if settings not in given:
            raise Impossible(
                f'Node "{name}" ran a user\'s attack that neither the experiment nor `rqd swap` gave it, '
                f"so the judge does not run it. {RECORD_FRAMES}"
            )
        self._code.load(settings["python"], "attack")
