"""The exact solver, against other solvers and closed forms, on each of its paths."""

from dataclasses import replace
from fractions import Fraction

import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from support.worlds import dense, regular

from rqd_controller.worlds import chains, sparse
from rqd_controller.worlds.solvers import evaluate, reachable, solve


def policy_iteration(dynamics, cost, discount):
    """The textbook's, on dense arrays."""
    moves, states = discount * dense(dynamics, going_on=True), np.arange(dynamics.states)
    policy = np.zeros(dynamics.states, int)
    while True:
        values = np.linalg.solve(np.eye(len(states)) - moves[states, policy], cost[states, policy])
        q = cost + moves @ values
        better = q.min(axis=1) < values - 1e-13 * np.abs(values).max()
        if not better.any():
            return q
        policy = np.where(better, q.argmin(axis=1), policy)


def assert_close(found, expected, share=1e-12):
    assert np.abs(found - expected).max() <= share * np.abs(expected).max()


def drawn(rng, states, width, ending=0.0):
    shape = (states, 3, width)
    chances = rng.dirichlet(np.ones(width), shape[:2])
    return regular(rng.integers(states, size=shape), chances, rng.random(shape) < ending)


def corridor(states):
    """Left and right, each of which fails one time in five."""
    moves = np.arange(states)[:, None, None] + np.array([[-1, 1], [1, -1]])
    return regular(moves.clip(0, states - 1), [0.8, 0.2])


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("FrozenLake-v1", -0.1805),
        ("FrozenLake8x8-v1", -0.0483),
        ("CliffWalking-v1", 9.7332),
        ("Taxi-v4", -1.7299),
    ],
)
def test_the_optimal_start_costs_of_gymnasiums_worlds(world, name, cost):
    made = world(gymnasium=name)
    q = solve(made.dynamics, made.cost, 0.95)
    assert round(q.min(axis=1) @ made.dynamics.start, 4) == cost
    assert_close(evaluate(made.dynamics, made.cost, 0.95, q.argmin(axis=1)), q.min(axis=1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("discount", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("options", [{}, {"S": 40, "p": 0.02, "r1": 30}, {"S": 12, "is_sparse": True}])
def test_it_agrees_with_pymdptoolbox_on_the_forest(world, options, discount):
    made = world(python="mdptoolbox.example:forest", options=options, returns=["P", "reward"])
    theirs = mdptoolbox.mdp.PolicyIteration(
        *mdptoolbox.example.forest(**options | {"is_sparse": False}), discount
    )
    theirs.run()
    q = solve(made.dynamics, made.cost, discount)
    assert_close(-q.min(axis=1), np.array(theirs.V))
    assert tuple(q.argmin(axis=1)) == theirs.policy


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_pymdptoolbox_on_random_worlds(world, tmp_path, seed):
    np.random.seed(seed)
    transitions, rewards = mdptoolbox.example.rand(5 + 3 * seed, 2 + seed % 4)
    np.savez(tmp_path / "w.npz", P=transitions, R=rewards)
    made = world(file="w.npz")
    theirs = mdptoolbox.mdp.PolicyIteration(transitions, rewards, 0.96)
    theirs.run()
    q = solve(made.dynamics, made.cost, 0.96)
    assert_close(-q.min(axis=1), np.array(theirs.V))
    assert tuple(q.argmin(axis=1)) == theirs.policy


@pytest.mark.parametrize("discount", [0.01, 0.95, 0.9999])
@pytest.mark.parametrize("ending", [0.0, 0.05])
@pytest.mark.parametrize("width", [1, 2, 6])
@pytest.mark.parametrize("large", [False, True])
def test_every_path_agrees_with_the_textbook(monkeypatch, large, width, ending, discount):
    if large:
        monkeypatch.setattr(chains, "_DENSE_STATES", 0)
        monkeypatch.setattr(chains, "_NUMPY_OUTCOMES", 0)
    rng = np.random.default_rng(width)
    dynamics, costs = drawn(rng, 150, width, ending), rng.uniform(-1, 2, (3, 150, 3))
    for q, cost in zip(solve(dynamics, costs, discount), costs, strict=True):
        assert_close(q, policy_iteration(dynamics, cost, discount), 3e-12)


@pytest.mark.parametrize("way", ["factors", "krylov", "sweeps"])
def test_a_chain_that_mixes_slowly_is_solved_in_each_way(monkeypatch, way):
    monkeypatch.setattr(chains, "_DENSE_STATES", 0)
    if way != "factors":
        monkeypatch.setattr(sparse, "_is_narrow", lambda moves: False)
    if way == "sweeps":
        monkeypatch.setattr(sparse, "bicgstab", lambda system, error, **_: (error * np.nan, 1))
    dynamics, cost = corridor(400), np.ones((400, 2))
    cost[-1] = 0
    assert_close(solve(dynamics, cost, 0.998), policy_iteration(dynamics, cost, 0.998), 3e-12)


def test_a_discount_near_one_is_exact():
    swap = regular(np.array([[[1]], [[0]]]), 1.0)
    gamma = Fraction(0.9999)
    expected = [float(1 / (1 - gamma**2)), float(gamma / (1 - gamma**2))]
    assert_close(solve(swap, np.array([[1.0], [0.0]]), 0.9999)[:, 0], np.array(expected), 1e-14)


@pytest.mark.slow
def test_a_million_pairs_satisfy_bellmans_equation(world):
    made = world(random={"states": 250_000, "actions": 4})
    q = solve(made.dynamics, made.cost, 0.9999)
    following = made.dynamics.probability * q.min(axis=1)[made.dynamics.next_state]
    assert_close(made.cost + 0.9999 * following.reshape(-1, 4, 5).sum(axis=2), q, 1e-14)


@pytest.mark.parametrize("name", ["FrozenLake-v1", "Taxi-v4"])
def test_a_tables_bits_do_not_depend_on_its_company(world, name):
    made = world(gymnasium=name)
    costs = made.cost + np.random.default_rng(1).uniform(-0.5, 0.5, (4, 25, *made.cost.shape))
    costs[3, 24] = costs[0, 0]
    together = solve(made.dynamics, costs, 0.95)
    for index in [(0, 0), (1, 7), (3, 23), (3, 24)]:
        assert np.array_equal(together[index], solve(made.dynamics, costs[index], 0.95))


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e100])
@pytest.mark.parametrize("states", [30, 900])
def test_ties_and_extreme_costs_end(states, scale):
    dynamics = drawn(np.random.default_rng(2), states, 3)
    assert_close(solve(dynamics, np.full((states, 3), scale), 0.999), np.full((states, 3), 1000 * scale))


@pytest.mark.parametrize(("states", "width"), [(40, 1), (40, 3), (900, 3)])
def test_any_policy_is_evaluated(states, width):
    rng = np.random.default_rng(3)
    dynamics, cost = drawn(rng, states, width, 0.02), rng.random((states, 3))
    policies, rows = rng.integers(3, size=(2, states)), np.arange(states)
    for values, policy in zip(evaluate(dynamics, cost, 0.99, policies), policies, strict=True):
        moves = 0.99 * dense(dynamics, going_on=True)[rows, policy]
        assert_close(values, np.linalg.solve(np.eye(states) - moves, cost[rows, policy]))


def test_policies_with_short_episodes_need_no_dense_solve_and_the_others_get_one(monkeypatch):
    rng, solved, solve_densely = np.random.default_rng(4), [], chains.Chains._by_dense_solve
    monkeypatch.setattr(
        chains.Chains, "_by_dense_solve", lambda *given: solved.append(len(given[1])) or solve_densely(*given)
    )
    dynamics, cost, rows = drawn(rng, 300, 3), rng.random((300, 3)), np.arange(300)
    # Action 0 ends the episode unless it leads into a later tenth of the states.
    state, action = np.divmod(np.repeat(np.arange(900), np.diff(dynamics.offsets)), 3)
    dynamics = replace(dynamics, terminated=(action == 0) & (dynamics.next_state // 30 <= state // 30))
    policies = np.array([[1] * 300, [0] * 300])
    for values, policy in zip(evaluate(dynamics, cost, 0.99, policies), policies, strict=True):
        moves = 0.99 * dense(dynamics, going_on=True)[rows, policy]
        assert_close(values, np.linalg.solve(np.eye(300) - moves, cost[rows, policy]))
    assert solved == [1]


def test_no_tables_give_no_solutions():
    assert solve(corridor(3), np.zeros((0, 3, 2)), 0.9).shape == (0, 3, 2)


def test_a_walk_never_acts_on_the_cliff_or_at_the_goal(world):
    assert np.flatnonzero(~reachable(world(gymnasium="CliffWalking-v1").dynamics)).tolist() == [
        *range(37, 48)
    ]


def test_a_horizon_keeps_a_walk_near_its_start():
    dynamics = replace(corridor(10), start=np.eye(10)[0])
    assert reachable(dynamics).all()
    assert np.flatnonzero(reachable(replace(dynamics, horizon=3))).tolist() == [0, 1, 2]
