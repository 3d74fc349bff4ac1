"""A graph with its sets of nodes held as the bits of integers, for the searches on robustness.

A set is *closed* at r if it is not r-reachable: each of its nodes hears fewer than r nodes outside it. So a
graph is r-robust unless it has two disjoint, non-empty sets that are closed at r.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

Sets = tuple[int, int]


def members(nodes: int) -> Iterator[int]:
    while nodes:
        lowest = nodes & -nodes
        yield lowest.bit_length() - 1
        nodes ^= lowest


class Wiring:
    def __init__(self, names: Sequence[str], edges: Iterable[tuple[str, str]]) -> None:
        self.names = tuple(names)
        self.size = len(self.names)
        self.everyone = (1 << self.size) - 1
        self.hears = [0] * self.size
        self.tells = [0] * self.size
        index = {name: node for node, name in enumerate(self.names)}
        for sender, hearer in edges:
            self.connect(index[sender], index[hearer])

    def connect(self, sender: int, hearer: int) -> None:
        self.hears[hearer] |= 1 << sender
        self.tells[sender] |= 1 << hearer

    def named(self, nodes: int) -> tuple[str, ...]:
        return tuple(self.names[node] for node in members(nodes))

    @cached_property
    def ceiling(self) -> int:
        """The robustness of the complete graph."""
        return (self.size + 1) // 2

    def reach(self, nodes: int) -> int:
        """The most outsiders that one of these nodes hears."""
        outside = self.everyone ^ nodes
        return max((self.hears[node] & outside).bit_count() for node in members(nodes))

    def closed_within(self, nodes: int, r: int, suspects: int | None = None) -> int:
        """The largest subset that is closed at r, which holds all others. It may be empty.

        `suspects` are the only members that may hear r outsiders to begin with.
        """
        hears, tells = self.hears, self.tells
        outside = self.everyone ^ nodes
        suspects = nodes if suspects is None else suspects & nodes
        while suspects:
            node = suspects.bit_length() - 1
            bit = 1 << node
            suspects ^= bit
            if (hears[node] & outside).bit_count() >= r:
                outside |= bit
                nodes ^= bit
                suspects |= tells[node] & nodes
        return nodes

    def upstream(self, nodes: int) -> int:
        """These nodes, and all from which a path leads to them."""
        return _spread(nodes, self.hears)

    def unrooted(self) -> Sets | None:
        """Two sets that hear nobody outside themselves, or None if some node reaches all others."""
        reached = last = 0
        while reached != self.everyone:
            last = 1 << ((self.everyone ^ reached).bit_length() - 1)
            reached |= _spread(last, self.tells, reached)
        # Nothing that came before reaches the last start, so if any node reaches all, that one does.
        beyond = self.everyone ^ _spread(last, self.tells)
        return (self.upstream(last), beyond) if beyond else None


def _spread(nodes: int, neighbours: Sequence[int], known: int = 0) -> int:
    fresh = nodes
    while fresh:
        node = fresh.bit_length() - 1
        new = neighbours[node] & ~(nodes | known)
        nodes |= new
        fresh ^= (1 << node) | new
    return nodes
