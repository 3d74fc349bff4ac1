"""The nodes of the array engine that share one defence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rqd_controller.runners.arrays.edges import Edges, Group
from rqd_node.arrays import Bools, Floats, Ints
from rqd_node.config import RunParams
from rqd_node.defences.state import Round
from rqd_node.defences.trim import MANY
from rqd_node.learning.aggregator import Aggregator

Sample = tuple[Ints, Ints, int]
"""Some links, how many of the values sampled on each the defence overruled, and the size of the sample."""
_PART_VALUES = 3 * 2**15
"""About the most values that a defence is given in one call."""


def usual_width(params: RunParams) -> int:
    """About how many values a round has. Those of a walk hold only steps that do not wait for each other."""
    return params.space.pairs if params.sampling == "sweeps" else min(params.widest_round, 64)


class Defenders:
    """Works out the pull on the consecutive nodes `nodes`. Call `arrange` whenever the links change.

    In each round, `values` has a row for each node and then one for each lie, `heard` masks the links that
    brought a sound frame, or is None if all did, and the pull goes into `out`, (width, all nodes).
    """

    def __init__(self, edges: Edges, nodes: range, memories: Sequence[Any]) -> None:
        self.nodes = nodes
        self.aggregator = Aggregator(
            [edges.configs[node] for node in nodes], [memories[node] for node in nodes]
        )
        self._edges = edges
        self._part_links = max(_PART_VALUES // usual_width(edges.configs[0].params), 1)
        self._is_own_link = (nodes.start <= edges.receiver) & (edges.receiver < nodes.stop)

    def arrange(self, learned: Bools, sources: Ints) -> None:
        """`learned` masks the links in use, and `sources` gives the row of `values` that each carries."""
        self._learned = learned & self._is_own_link
        self._sources = sources
        self._groups = self._edges.groups(self._learned)
        self._parts = [part for group in self._groups for part in group.parts(self._part_links)]
        """The groups, cut into parts whose values fit the processor's cache."""
        self._part_sources = [sources[part.links] for part in self._parts]
        kind = self.aggregator.defence.kind
        most = max((len(group.links) for group in self._groups), default=0)
        self._is_entrywise = kind in ("trim", "none", "clip", "median")
        """Whether the defence treats each entry by itself, so that the order of the axes does not matter."""
        self._can_pad = kind in ("none", "clip") or (kind == "trim" and most < MANY)
        """Whether a node's own value can stand in for a lost one, without changing a bit."""

    def is_quick(self, heard: Bools | None) -> bool:
        """Whether `quick_pull` gives the bits of `pull`."""
        return self.aggregator.is_plain and (heard is None or self._can_pad)

    def quick_pull(self, values: Floats, heard: Bools | None, out: Floats) -> None:
        for group, sources in zip(self._parts, self._part_sources, strict=True):
            if heard is not None:
                sources = np.where(heard.take(group.links), sources, group.nodes)
            columns = self._columns(group)
            defence = self.aggregator.defence
            if self._is_entrywise:
                out[:, columns] = defence.pull(values[columns], values.take(sources, 0)).T
            else:
                out[:, columns] = defence.pull(values[columns].T.copy(), _gather(values, sources))

    def pull(
        self, values: Floats, heard: Bools | None, round_: Round, sampled: bool, out: Floats
    ) -> list[Sample]:
        """Returns the samples that were taken, if the round is `sampled`."""
        samples = []
        for group in self._groups if heard is None else self._edges.groups(heard & self._learned):
            columns = self._columns(group)
            own = values[columns].T.copy()
            rows = _gather(values, self._sources[group.links])
            given = own, rows, group.slots, group.nodes - self.nodes.start, round_
            sample = self.aggregator.sample(*given) if sampled else None
            if sample:
                samples.append((group.links, *sample))
            out[:, columns] = self.aggregator.pull(*given)
        return samples

    def _columns(self, group: Group) -> Ints | slice:
        # A slice is quicker than a list of all indices.
        first = int(group.nodes[0])
        end = int(group.nodes[-1]) + 1
        return slice(first, end) if end - first == len(group.nodes) else group.nodes


def _gather(values: Floats, sources: Ints) -> Floats:
    """The rows `sources` (senders, nodes) of `values`, in the shape (senders, width, nodes)."""
    return values.take(sources, 0).swapaxes(1, 2).copy()
