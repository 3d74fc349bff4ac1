"""The networks of one or more plans, as one large network with flat arrays for its links."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rqd_controller.experiment.plan import Plan
from rqd_node.arrays import Bools, Floats, Ints
from rqd_node.learning.block import Block
from rqd_node.protocol.links import link_draws

_AHEAD = 2**22
"""How many losses are drawn at a time, over all links."""


@dataclass(frozen=True)
class Group:
    """The nodes that hear equally many senders. `links` and `slots` have the shape (senders, nodes)."""

    nodes: Ints
    links: Ints
    slots: Ints

    def parts(self, most_links: int) -> list["Group"]:
        """The group in parts of about equal size, each with at most so many links, or else with one node."""
        count = min(-(-self.links.size // most_links), len(self.nodes))
        split = (np.array_split(each, count, axis=-1) for each in (self.nodes, self.links, self.slots))
        return [Group(*part) for part in zip(*split, strict=True)]


class Edges:
    """Numbers the nodes plan after plan, and the links by receiver and then by the sender's slot.

    No link joins the nodes of two plans. A mask of links has the shape (links,).
    """

    def __init__(self, plans: Sequence[Plan]) -> None:
        self._length = plans[0].params.length
        self.configs = [config for plan in plans for config in plan.nodes.values()]
        self.networks: list[dict[str, int]] = []
        """For each plan, the number of each of its nodes."""
        self.peers: list[dict[str, int]] = []
        """For each node, the entry of `networks` that holds the node."""
        for plan in plans:
            numbers = {name: node for node, name in enumerate(plan.nodes, len(self.peers))}
            self.networks.append(numbers)
            self.peers += [numbers] * len(numbers)
        self.senders = [config.senders for config in self.configs]
        links = [(self.peers[node][name], node) for node, names in enumerate(self.senders) for name in names]
        self._number = {link: number for number, link in enumerate(links)}
        self.sender = np.array([sender for sender, _ in links], np.intp)
        self.receiver = np.array([receiver for _, receiver in links], np.intp)
        self.first = np.searchsorted(self.receiver, np.arange(len(self.configs) + 1))
        """The links into a node are those from `first[node]` up to `first[node + 1]`."""

        self._faults = [(node, fault) for node, own in enumerate(self.configs) for fault in own.link_faults]
        self._lost: Bools | None = None
        """The losses that are drawn already, (links, rounds), for the rounds `_drawn`."""
        self._drawn = range(0)
        self._next_change = 0.0

    def into(self, node: int, senders: Collection[str]) -> list[int]:
        """The links into a node from these nodes of its plan."""
        return [self._number[self.peers[node][name], node] for name in senders]

    def out_of(self, node: int, receivers: Collection[str]) -> list[int]:
        """The links from a node to these nodes of its plan."""
        return [self._number[node, self.peers[node][name]] for name in receivers]

    def in_use(self, position: int, overhears: Mapping[int, Collection[str]]) -> tuple[Bools, Bools]:
        """Masks of the links that nodes learn from, and of those that they listen to.

        `overhears` has an entry for each liar. Liars do not listen to each other.
        """
        learned = np.zeros(len(self.sender), bool)
        overheard = np.zeros(len(self.sender), bool)
        for node, config in enumerate(self.configs):
            learned[self.into(node, config.neighbours_at(position).in_neighbours)] = True
        lying = np.zeros(len(self.configs), bool)
        for liar, names in overhears.items():
            lying[liar] = True
            overheard[self.into(liar, names)] = True
        apart = ~(lying[self.sender] & lying[self.receiver])
        return learned & apart, (learned | overheard) & apart

    def lost(self, block: Block) -> Bools | None:
        """Which frames the faults take, (rounds, links), or None if no fault is in force."""
        if block.start >= self._next_change or block.first_round + block.rounds > self._drawn.stop:
            self._draw_ahead(block)
        first = block.first_round - self._drawn.start
        return None if self._lost is None else self._lost[:, first : first + block.rounds].T

    def _draw_ahead(self, block: Block) -> None:
        """Starting a link's stream costs more than a block's draws, so go on until the faults next change."""
        moments = (at for _, fault in self._faults for at in (fault.start, fault.until) if at > block.start)
        self._next_change = min([self._length, *moments])
        affordable = _AHEAD // max(len(self.sender), 1)
        rounds = max(block.rounds, min(int(self._next_change - block.start), affordable))
        self._drawn = range(block.first_round, block.first_round + rounds)
        in_force = [(node, fault) for node, fault in self._faults if fault.start <= block.start < fault.until]
        self._lost = None
        if not in_force:
            return
        self._lost = np.zeros((len(self.sender), rounds), bool)
        ahead = replace(block, rounds=rounds)
        for node, fault in in_force:
            sender = self.configs[node].name
            for receiver, link in zip(fault.receivers, self.out_of(node, fault.receivers), strict=True):
                draws: Floats | float = 0 if fault.rate == 1 else link_draws(fault, sender, receiver, ahead)
                self._lost[link] |= draws < fault.rate

    def groups(self, heard: Bools) -> list[Group]:
        """The nodes that hear anybody over the links in this mask, by how many they hear."""
        links = np.flatnonzero(heard)
        counts = np.bincount(self.receiver[links], minlength=len(self.configs))
        starts = counts.cumsum() - counts
        found = []
        for count in sorted(set(counts.tolist()) - {0}):
            nodes = np.flatnonzero(counts == count)
            rows = links[starts[nodes] + np.arange(count)[:, None]]
            found.append(Group(nodes, rows, rows - self.first[nodes]))
        return found
