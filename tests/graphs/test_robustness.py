"""RQD_ATLAS=all compares every graph of the atlas, not one in ten."""

import os
from math import inf
from time import monotonic

import networkx as nx
import psutil
import pytest
from support.graphs import brute_force, reach, topology, wired

from rqd_controller.graphs import milp
from rqd_controller.graphs import robustness as bounds
from rqd_controller.graphs.bitset import Undecided
from rqd_controller.graphs.exhaustive import exhaust
from rqd_controller.graphs.repair import edges_to_add
from rqd_controller.graphs.robustness import branch, robustness, robustness_for, shortfall

ATLAS = [graph for graph in nx.graph_atlas_g() if len(graph) >= 2]
SEARCHES = {
    "every set": lambda bitset, r: exhaust(bitset, r, lambda: False),
    "branching": lambda bitset, r: branch(bitset, r, lambda: False),
    "HiGHS": lambda bitset, r: milp.solve(bitset, r, 600),
}


def assert_proves(graph, witness, at_most):
    first, second = ({int(name) for name in names} for names in witness)
    assert first and second and not first & second
    assert max(reach(graph, first), reach(graph, second)) <= at_most


def assert_every_search_finds(graph, truth):
    bitset = wired(graph)
    found = robustness(bitset, 0)
    assert (found.at_least, found.at_most) == (truth, truth), graph.edges
    assert_proves(graph, found.witness, truth)
    assert max(bounds.proved_by_degrees(bitset), bounds.proved_by_growth(bitset)) <= truth, graph.edges
    for name, search in SEARCHES.items():
        assert truth == 0 or search(bitset, truth) is None, (name, graph.edges)
        assert_proves(graph, map(bitset.named, search(bitset, truth + 1)), truth)


@pytest.mark.slow
def test_robustness_equals_brute_force_on_the_atlas():
    assert len(ATLAS) == 1251
    for graph in ATLAS if os.environ.get("RQD_ATLAS") == "all" else ATLAS[::10]:
        assert_every_search_finds(graph, brute_force(graph))


def test_robustness_equals_brute_force_on_random_directed_graphs():
    seen = set()
    for seed in range(84):
        graph = nx.gnp_random_graph(2 + seed % 7, (0.3, 0.6, 0.8, 0.95)[seed % 4], seed, directed=True)
        seen.add(truth := brute_force(graph))
        assert_every_search_finds(graph, truth)
    assert seen == {0, 1, 2, 3, 4}


@pytest.mark.parametrize("seed", range(4))
def test_the_searches_agree_beyond_the_reach_of_brute_force(seed):
    graph = nx.gnp_random_graph(17 + seed, 0.35, seed, directed=seed % 2)
    assert_every_search_finds(graph, robustness(wired(graph), 0).at_least)


def two_cliques(size, links):
    graph = nx.disjoint_union(nx.complete_graph(size), nx.complete_graph(size))
    graph.add_edges_from((node, size + (node + k) % size) for node in range(size) for k in range(links))
    return graph


@pytest.mark.parametrize(
    ("graph", "truth"),
    [
        (nx.complete_graph(30), 15),
        (two_cliques(15, 4), 4),
        (nx.cycle_graph(30), 1),
        (nx.bfs_tree(nx.path_graph(30), 0), 1),
        (nx.bfs_tree(nx.star_graph(29), 0).reverse(), 0),
    ],
)
def test_thirty_nodes_are_exact_whatever_the_time_limit(graph, truth):
    found = robustness(wired(graph), 0)
    assert (found.at_least, found.at_most) == (truth, truth)


def test_a_dense_random_graph_of_thirty_nodes_is_exact():
    graph = nx.gnp_random_graph(30, 0.6, 1)
    found = robustness(wired(graph), 0)
    assert found.exact
    assert_proves(graph, found.witness, found.at_most)


@pytest.mark.parametrize("seconds", [0, 1])
def test_beyond_the_time_limit_the_bounds_are_proved_and_no_solver_stays(seconds):
    graph = nx.gnp_random_graph(120, 0.4, 1)
    before = psutil.Process().children()
    found = robustness(wired(graph), seconds)
    assert 1 <= found.at_least < found.at_most
    assert_proves(graph, found.witness, found.at_most)
    assert set(psutil.Process().children()) <= set(before)


@pytest.mark.parametrize(("r", "robust"), [(2, True), (3, False)])
def test_highs_answers_from_its_own_process(r, robust):
    graph = two_cliques(16, 2)
    with milp.Solver(bitset := wired(graph), r, 600) as solver:
        assert solver.done(timeout=None)
        sets = solver.answer()
    assert (sets is None) == robust
    if sets:
        assert_proves(graph, map(bitset.named, sets), r - 1)


def test_a_search_that_is_stopped_gives_no_answer():
    bitset = wired(nx.gnp_random_graph(120, 0.4, 1))
    with pytest.raises(Undecided):
        shortfall(bitset, 17, monotonic() - 1)


def test_a_quick_search_finds_the_seam_of_a_large_graph():
    graph = nx.disjoint_union(nx.random_regular_graph(10, 500, 1), nx.random_regular_graph(10, 500, 2))
    graph.add_edges_from((node, 500 + node) for node in range(0, 500, 10))
    found = robustness_for(wired(graph), 3)
    assert found.at_most < 3
    assert_proves(graph, found.witness, found.at_most)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("r", [1, 2, 3, 5])
def test_robust_builds_what_it_says(r, directed):
    for nodes in range(max(2, 2 * r - 1), 19):
        [graph] = topology({"robust": {"nodes": nodes, "r": r}, "directed": directed}).graphs
        assert exhaust(wired(graph), r, lambda: False) is None
        assert nx.is_strongly_connected(graph)
        assert directed or wired(graph).undirected


@pytest.mark.parametrize("directed", [True, False])
def test_a_large_robust_graph_is_sparse_even_and_narrow_and_is_proved_at_once(directed):
    [graph] = topology({"robust": {"nodes": 1000, "r": 3}, "directed": directed}).graphs
    assert robustness_for(wired(graph), 3).at_least >= 3
    assert graph.number_of_edges() <= 6020
    assert max(degree for _, degree in (*graph.out_degree, *graph.in_degree)) <= 9
    assert max(nx.eccentricity(graph, list(graph)[::50]).values()) <= 9


@pytest.mark.parametrize("seconds", [0, inf])
@pytest.mark.parametrize("directed", [True, False])
def test_the_suggested_edges_repair_the_graph(directed, seconds):
    for seed in range(18):
        graph, r = nx.gnp_random_graph(5 + seed % 3, 0.1 * (seed % 8), seed, directed), 1 + seed % 3
        bitset = wired(graph)
        edges = [(int(a), int(b)) for a, b in edges_to_add(bitset, r, seconds)]
        repaired = graph.to_undirected() if bitset.undirected else graph.copy()
        assert len(set(edges)) == len(edges) and not any(repaired.has_edge(*edge) for edge in edges)
        repaired.add_edges_from(edges)
        assert brute_force(repaired) >= r
        for edge in edges if seconds else ():
            assert exhaust(wired(nx.restricted_view(repaired, [], [edge])), r, lambda: False)


def test_a_large_graph_is_repaired_without_any_search_and_without_a_liar():
    graph = nx.cycle_graph(500)
    edges = edges_to_add(wired(graph), 3, 0, liars=["250"])
    graph.add_edges_from((int(a), int(b)) for a, b in edges)
    assert robustness_for(wired(graph), 3).at_least >= 3
    assert len(edges) < 1010 and max(degree for _, degree in graph.degree) < 20
    assert graph.degree[250] <= 3


def test_too_few_nodes_cannot_be_repaired():
    assert edges_to_add(wired(nx.path_graph(4)), 3, 1) is None
