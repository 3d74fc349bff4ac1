"""One start of a node, lived again from its journal."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from rqd_controller.judge.case import Case
from rqd_controller.judge.envelope import Spending
from rqd_controller.judge.records import Life
from rqd_node import plugins
from rqd_node.arrays import Floats
from rqd_node.learning.block import Block
from rqd_node.learning.learner import Learner, make_learner
from rqd_node.protocol.liar import Liar
from rqd_node.protocol.records import decode_arrays

Key = tuple[str, int]
"""A node's name and incarnation."""
RECORD_FRAMES = "With `record: {frames: true}`, each node journals the values that it hears."


class Impossible(Exception):
    """The records do not hold what a replay needs."""


class Contradiction(Exception):
    """The records cannot all be true."""


class Relived:
    def __init__(self, case: Case, life: Life, learner: Learner, spending: Spending) -> None:
        self._case, self.life, self.learner, self.spending = case, life, learner, spending
        self.brief = brief = case.plan.briefs[life.start.node]
        self._honest_costs, self._sources = case.plan.costs[brief.name].ravel(), brief.sources
        self.liar: Liar | None = None
        self._entries = life.entries()
        self._next = next(self._entries, None)
        self._heard: list[Key] = []
        self._recorded: Floats | None = None
        if life.start.attack:
            self._turn(life.start.attack)

    def heir(self, life: Life) -> "Relived":
        """The start that resumes from a checkpoint taken now."""
        learner = make_learner(self.brief.rule, self.brief.terms, self.learner.table, self.learner.visits)
        spending = copy(self.spending)
        spending.costs = costs = copy(spending.costs)
        costs.expected, costs.means, costs.counts = (
            self._honest_costs,
            costs.means.copy(),
            costs.counts.copy(),
        )
        return Relived(self._case, life, learner, spending)

    def _turn(self, written: dict[str, Any]) -> None:
        if "python" in written:
            self._find_code(written)
        self.liar = Liar(self.brief, written)
        self.spending.costs.expected = self.liar.costs(self._honest_costs)

    def _find_code(self, written: dict[str, Any]) -> None:
        """A journal is the liar's own word, so it must not choose what code runs on the judge's machine."""
        name, ordered = self.brief.name, [turn.attack for turn in self.brief.turns]
        if (known := self._case.account.nodes.get(name)) and known.swap:
            ordered.append(known.swap)
        if written not in ordered:
            raise Impossible(
                f'Node "{name}" ran a user\'s attack that neither the experiment nor `rqd swap` gave it, '
                f"so the judge does not run it. {RECORD_FRAMES}"
            )
        plugins.find(written["python"], self._case.folder.path)

    def begin(self, block: Block) -> None:
        for turn in self.life.turns:
            if turn.position == block.start:
                self._turn(turn.attack)
        neighbours = self.brief.neighbours_at(block.start)
        self._hears, self._tells = set(neighbours.hears), neighbours.tells
        self.learner.begin(block, self.spending.begin(block))

    def open(self, round_: int, index: int) -> None:
        self._round, self._index, self._own = round_, index, self.learner.own(index)
        self._told: dict[str, Floats] | None = None
        while self._next and self._next.meta["round"] <= round_:
            self._heard = [key for key in zip(self._sources, self._next.meta["heard"], strict=True) if key[1]]
            self._recorded = decode_arrays(self._next)["heard"] if "arrays" in self._next.meta else None
            self._next = next(self._entries, None)

    def said(self, hearer: str, everyone: Mapping[Key, "Relived"]) -> Floats:
        if self.liar is None:
            return self._own
        if self._told is None:
            # Empty while it listens, so that journals which claim a circle end in a contradiction.
            self._told = {}
            honest = self._rows(everyone) if self.liar.listens else {}
            pairs = self.learner.pairs(self._index)
            self._told = self.liar.tell(self._round, pairs, self._own, honest, self._tells)
        if hearer not in self._told:
            raise Contradiction(
                f'node "{hearer}" heard "{self.brief.name}" in round {self._round}, who was silent.'
            )
        return self._told[hearer]

    def _rows(self, everyone: Mapping[Key, "Relived"]) -> dict[str, Floats]:
        name = self.brief.name
        if self._recorded is not None and len(self._recorded) == len(self._heard) * len(self._own):
            rows = self._recorded.reshape(-1, len(self._own))
            return {source: row for (source, _), row in zip(self._heard, rows, strict=True)}
        for key in self._heard:
            if key not in everyone:
                raise Contradiction(f'node "{name}" heard "{key[0]}" in round {self._round}, before it ran.')
        return {key[0]: everyone[key].said(name, everyone) for key in self._heard}

    def close(self, everyone: Mapping[Key, "Relived"]) -> Floats:
        """Its values after the round."""
        rows = [row for source, row in self._rows(everyone).items() if source in self._hears]
        pull = self.brief.rule.defence.pull(self._own, np.array(rows)) if rows else None
        return self.learner.learn(self._index, self._own, pull)

    def end(self) -> None:
        self.learner.end()
        self.spending.costs.end()
