"""From the `graph` of an experiment to the graphs that run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import networkx as nx

from rqd_controller.experiment.schema import GraphSpec
from rqd_controller.graphs.drawing import Drawing, simplify
from rqd_controller.graphs.robust import robust_drawing
from rqd_controller.graphs.wording import quoted
from rqd_node.errors import InputError


@dataclass(frozen=True)
class Topology:
    graphs: list[nx.DiGraph]
    """One for each graph of the schedule, all with the same nodes. The edge (l, n) means that n hears l."""
    notes: tuple[str, ...]
    """What the readers did that the user should hear about."""


def build_topology(spec: GraphSpec, folder: Path, seed: int) -> Topology:
    with _under("graph"):
        if spec.options and spec.networkx is None:
            raise InputError("`options` is only for a `networkx` generator. Remove it.", ("options",))
        if spec.schedule is not None:
            return _scheduled(spec.schedule, spec.directed, folder, seed)
        graph, notes = _single(spec, folder, seed)
        return Topology([graph], tuple(notes))


@contextmanager
def _under(*key: str | int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error), (*key, *error.key)) from None


def _single(spec: GraphSpec, folder: Path, seed: int) -> tuple[nx.DiGraph, list[str]]:
    kinds = ("complete", "edges", "robust", "file", "networkx")
    with _under(next(kind for kind in kinds if getattr(spec, kind) is not None)):
        drawing = _draw(spec, folder, seed)
        if not drawing.nodes:
            raise InputError("the graph has no nodes. Give it at least one.")
    return simplify(drawing, spec.directed or (True if spec.complete else spec.directed))


def _draw(spec: GraphSpec, folder: Path, seed: int) -> Drawing:
    if spec.complete is not None:
        names = [str(node) for node in range(spec.complete)]
        return Drawing(names, list(permutations(names, 2)))
    if spec.robust is not None:
        return robust_drawing(spec.robust.nodes, spec.robust.r, spec.directed is not False)
    assert spec.edges is not None
    return Drawing.of_edges(spec.edges)


def _scheduled(specs: list[GraphSpec], directed: bool | None, folder: Path, seed: int) -> Topology:
    graphs, notes = [], []
    for index, spec in enumerate(specs):
        with _under("schedule", index):
            graph, own_notes = _single(
                spec.model_copy(update={"directed": directed}) if spec.directed is None else spec,
                folder,
                seed,
            )
        graphs.append(graph)
        notes += [f"Graph {index + 1} of the schedule: {note}" for note in own_notes]
    nodes = list(dict.fromkeys(node for graph in graphs for node in graph))
    for index, graph in enumerate(graphs):
        if absent := [node for node in nodes if node not in graph]:
            notes.append(f"Graph {index + 1} of the schedule leaves {quoted(absent)} without neighbours.")
    return Topology([_over(nodes, graph) for graph in graphs], tuple(notes))


def _over(nodes: list[str], graph: nx.DiGraph) -> nx.DiGraph:
    whole = nx.DiGraph()
    whole.add_nodes_from(nodes)
    whole.add_edges_from(graph.edges)
    return whole
