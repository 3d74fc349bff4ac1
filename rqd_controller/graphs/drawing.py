"""A graph as its source gives it, and the simple directed graph that runs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import networkx as nx

from rqd_controller.graphs.wording import counted, quoted
from rqd_node.errors import InputError

Edge = tuple[str, str]


@dataclass(frozen=True)
class Drawing:
    nodes: Sequence[str]
    edges: Sequence[Edge]
    """(sender, hearer) pairs. They may repeat, and may be loops."""
    directed: bool | None = None
    """None if the source does not say."""
    notes: Sequence[str] = field(default=())

    @classmethod
    def of_edges(
        cls, edges: Sequence[Edge], lone: Iterable[str] = (), notes: Sequence[str] = ()
    ) -> "Drawing":
        """Nodes come in the order in which they appear or, if all are numbers, by number."""
        nodes = list(dict.fromkeys([*(name for edge in edges for name in edge), *lone]))
        if all(name.isascii() and name.isdecimal() for name in nodes):
            nodes.sort(key=lambda name: (len(name), name))
        return cls(nodes, edges, notes=notes)


def simplify(drawing: Drawing, directed: bool | None) -> tuple[nx.DiGraph, list[str]]:
    """The graph in which each neighbour has one vote, and notes on what that took."""
    one_way = _direction(drawing.directed, directed)
    graph = nx.DiGraph()
    graph.add_nodes_from(drawing.nodes)
    loops, repeats = [], []
    for sender, hearer in drawing.edges:
        if sender == hearer:
            loops.append(sender)
        elif graph.has_edge(sender, hearer):
            repeats.append((sender, hearer))
        else:
            graph.add_edge(sender, hearer)
            if not one_way:
                graph.add_edge(hearer, sender)
    notes = list(drawing.notes)
    if loops:
        notes.append(
            f"Left out {counted(len(loops), 'edge')} from a node to itself, "
            f"at {quoted(dict.fromkeys(loops))}: a node's own value counts already."
        )
    if repeats:
        notes.append(_on_repeats(repeats, unsaid=drawing.directed is None and directed is None))
    return graph, notes


def _direction(of_source: bool | None, wanted: bool | None) -> bool:
    if of_source is None or wanted is None or of_source == wanted:
        return bool(of_source or wanted)
    raise InputError(
        f"`directed` is {str(wanted).lower()}, but the graph says that it is "
        f"{'directed' if of_source else 'undirected'}. Remove `directed`, or change the graph.",
        ("directed",),
    )


def _on_repeats(repeats: list[Edge], unsaid: bool) -> str:
    note = (
        f"Left out {counted(len(repeats), 'repeated edge')}, the first between {quoted(repeats[0])}: "
        "each neighbour counts once."
    )
    return f"{note} Edges go both ways unless you set `directed: true`." if unsaid else note
