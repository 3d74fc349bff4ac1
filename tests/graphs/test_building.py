import networkx as nx
import pytest
from support.graphs import both_ways, topology

from rqd_controller import limits
from rqd_node.errors import InputError


def edges_of(spec, **keywords):
    return [set(graph.edges) for graph in topology(spec, **keywords).graphs]


@pytest.mark.parametrize("directed", [None, True, False])
def test_in_a_complete_graph_everyone_hears_everyone(directed):
    built = topology({"complete": 3, "directed": directed})
    assert set(built.graphs[0].edges) == both_ways([("0", "1"), ("0", "2"), ("1", "2")])
    assert built.notes == ()


def test_edges_go_both_ways_unless_they_are_directed():
    assert edges_of({"edges": [["a", 6]]}) == [{("a", "6"), ("6", "a")}]
    assert edges_of({"edges": [["a", 6]], "directed": True}) == [{("a", "6")}]


def test_nobody_votes_twice_and_a_loop_keeps_its_node():
    built = topology({"edges": [["a", "b"], ["b", "a"], ["c", "c"]]})
    assert list(built.graphs[0]) == ["a", "b", "c"]
    assert built.graphs[0].number_of_edges() == 2
    assert "to itself" in built.notes[0] and "1 repeated edge" in built.notes[1]


@pytest.mark.parametrize("twin", [["Pump", "pump"], ["1", "01"], ["1", "1.0"], ["é", "e\u0301"]])
def test_names_that_look_alike_stay_apart_with_a_note(twin):
    built = topology({"edges": [twin]})
    assert set(built.graphs[0]) == set(twin) and "are two nodes" in built.notes[0]


def test_a_schedule_gives_each_graph_every_node_and_its_own_direction_where_it_has_one():
    built = topology({"schedule": [{"edges": [[0, 2]]}, {"complete": 2}], "every": 5, "directed": True})
    assert [list(graph) for graph in built.graphs] == [["0", "2", "1"]] * 2
    assert [set(graph.edges) for graph in built.graphs] == [{("0", "2")}, {("0", "1"), ("1", "0")}]
    assert 'leaves "1" without neighbours' in built.notes[0]


@pytest.mark.parametrize(
    ("name", "options", "meant"),
    [
        ("circulant_graph", {"n": 12, "offsets": [1, 2, 3]}, nx.circulant_graph(12, [1, 2, 3])),
        ("nx.grid_2d_graph", {"m": 2, "n": 3}, nx.grid_2d_graph(2, 3)),
        ("cycle_graph", {"n": 4, "create_using": "DiGraph"}, nx.cycle_graph(4, nx.DiGraph)),
        ("complete_multipartite_graph", {"subset_sizes": [1, 2]}, nx.complete_multipartite_graph(1, 2)),
        ("gnp_random_graph", {"n": 9, "p": 0.1, "seed": 4}, nx.gnp_random_graph(9, 0.1, 4)),
        ("margulis_gabber_galil_graph", {"n": 2}, nx.Graph(nx.margulis_gabber_galil_graph(2))),
    ],
)
def test_a_generator_gives_its_graph(name, options, meant):
    [graph] = topology({"networkx": name, "options": options}).graphs
    assert set(graph) == set(map(str, meant))
    assert set(graph.edges) == {(str(a), str(b)) for a, b in meant.to_directed().edges if a != b}


def test_a_random_generator_follows_the_seed_and_its_place_in_the_schedule():
    spec = {"networkx": "random_regular_graph", "options": {"n": 12, "d": 3}}
    first, second = edges_of({"schedule": [spec, spec], "every": 1})
    assert first != second
    assert edges_of(spec) == [first] != edges_of(spec, seed=2)


@pytest.mark.parametrize(
    ("spec", "key", "words"),
    [
        ({"edges": []}, "edges", "no nodes"),
        ({"edges": [["a", " "]]}, "edges", "cannot be a node's name"),
        ({"complete": 2000}, "complete", "directed edges"),
        ({"robust": {"nodes": 4, "r": 3}}, "robust", "at least 5 nodes"),
        ({"robust": {"nodes": 9000, "r": 4000}}, "robust", "directed edges"),
        ({"file": "absent.gml"}, "file", "no such file"),
        ({"networkx": "circulant"}, "networkx", 'Did you mean "circulant_graph"'),
        ({"networkx": "write_gml"}, "networkx", "no generator"),
        ({"networkx": "path_graph"}, "networkx", "needs `n`"),
        ({"networkx": "path_graph", "options": {"m": 1}}, "options.m", 'no option "m"'),
        ({"networkx": "path_graph", "options": {"n": -1}}, "networkx", "Negative number"),
        ({"networkx": "path_graph", "options": {"n": 10**12}}, "networkx", "10,000 nodes"),
        ({"networkx": "hypercube_graph", "options": {"n": 60}}, "networkx", "10,000 nodes"),
        ({"networkx": "nonisomorphic_trees", "options": {"order": 4}}, "networkx", "one graph"),
        ({"networkx": "petersen_graph", "directed": True}, "directed", "create_using"),
        (
            {"schedule": [{"schedule": [{"complete": 2}], "every": 1}], "every": 1},
            "schedule.0.schedule",
            "hold",
        ),
    ],
)
def test_bad_graphs_are_refused_at_their_key(spec, key, words):
    with pytest.raises(InputError, match=words) as refusal:
        topology(spec)
    assert ".".join(map(str, refusal.value.key)) == f"graph.{key}"


def test_a_generator_that_never_ends_is_stopped(monkeypatch):
    monkeypatch.setattr(limits, "GENERATOR_SECONDS", 1)
    endless = {"n": 9, "k": 0, "p": 1, "tries": 10**15}
    with pytest.raises(InputError, match="limit of 1 seconds"):
        topology({"networkx": "connected_watts_strogatz_graph", "options": endless})
