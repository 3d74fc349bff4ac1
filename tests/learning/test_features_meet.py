"""Features and other learners, together with everything else that rqd does."""

import json
import random
import shutil

import gymnasium
import numpy as np
import pytest
from support.continuous import BINS, at_home, pole, simulated
from support.lab import replayed

from rqd_controller import check, run
from rqd_controller.cli import main
from rqd_controller.judge.judge import judge
from rqd_node import load_policy
from rqd_node.attacks import ATTACKS, OnValues
from rqd_node.defences import DEFENCES
from rqd_node.errors import InputError

LEARNERS = {
    "tilings": {},
    "linear": {"features": {"python": "mine:squares"}},
    "td": {"features": "observation", "learner": {"kind": "td", "trace": 0.8}},
    "own": {"learner": {"python": "sarsa:Sarsa"}, "features": "observation"},
}
ON_VALUES = [kind for kind, attack in ATTACKS.items() if issubclass(attack, OnValues)]
BUILT_IN = [kind for kind in DEFENCES if kind != "python"]
every_learner = pytest.mark.parametrize("learner", LEARNERS)


@pytest.mark.parametrize("seed", range(len(ON_VALUES) + 2))
def test_tilings_keep_the_envelope_under_any_f_local_liar_and_any_loss(tmp_path, seed):
    dice = random.Random(seed)
    f = dice.choice([1, 2])
    attack = [*ON_VALUES, "garbage", "impostor"][seed]
    data = pole(
        seed=seed,
        features=BINS | {"tilings": dice.choice([1, 2, 5, 8])},
        sampling={"walk": 200, "batch": dice.choice([1, 3, 16])},
        graph={"complete": dice.randint(f + 2, 8)},
        defence={"kind": dice.choice(["trim", "screen"]), "f": f},
        costs={"spread": 1, "noise": dice.choice([0, 0.5]), "estimate": dice.choice(["sample", "mean"])},
        initial={"uniform": [-3, 3]},
        exchange={"every": dice.choice([1, 1, 3])},
        nodes={liar: {"attack": attack} for liar in range(f)},
        faults=[{"kind": "drop", "rate": dice.choice([0, 0.3, 0.9])}],
    )
    assert simulated(tmp_path, data).envelope_breach == 0
    replayed(tmp_path / "run")


def test_the_judge_sees_tilings_leave_the_envelope(tmp_path):
    result = simulated(tmp_path, pole(defence="none", nodes={4: {"attack": "constant"}}))
    assert (
        result.verdict == "fail"
        and "left the envelope" in result.reasons[0]
        and "in tile" in result.reasons[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", range(len(ON_VALUES)))
def test_both_engines_give_the_same_bits_for_every_defence_and_attack(tmp_path, case):
    learner = list(LEARNERS)[case % len(LEARNERS)]
    data = pole(
        sampling={"walk": 90, "batch": 4},
        defence={"kind": BUILT_IN[case % len(BUILT_IN)], "guard": 1},
        nodes={4: {"attack": ON_VALUES[case]}},
        faults=[{"kind": "drop", "rate": 0.2, "from": 21}],
        **LEARNERS[learner],
    )
    arrays, events = (simulated(tmp_path, data, engine, engine) for engine in ("arrays", "events"))
    assert arrays.q.tobytes() == events.q.tobytes()
    replayed(arrays.folder)


@pytest.mark.slow
@every_learner
def test_neither_blocks_nor_snapshots_change_a_bit(tmp_path, learner):
    usual = simulated(tmp_path, pole(**LEARNERS[learner]))
    cut = pole(sampling={"walk": 300, "batch": 4, "block": 10}, record={"snapshots": 7}, **LEARNERS[learner])
    assert simulated(tmp_path, cut, "cut").q.tobytes() == usual.q.tobytes()


@pytest.mark.slow
@every_learner
def test_a_killed_node_gets_its_learners_memory_back(tmp_path, learner):
    kills = [{"kind": "kill", "node": node, "at": 130, "restart_after": "1s"} for node in (1, "controller")]
    changes = {"sampling": {"walk": 200, "batch": 2, "block": 6}, "timing": {"checkpoint": "20ms"}}
    simulated(tmp_path, pole(faults=kills, **changes, **LEARNERS[learner]))
    assert replayed(tmp_path / "run").nodes["1"]["restarts"] == 1
    assert "resuming at position 0" not in (tmp_path / "run/nodes/1/log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["tilings", "own"])
def test_daemons_give_the_simulators_bits_and_the_folder_replays_by_itself(tmp_path, learner):
    sampling = {"walk": 300, "batch": 4, "greedy": 0.5}
    changes = {"sampling": sampling, "timing": {"deadline": 60}, "graph": {"complete": 4}}
    own = {"features": {"python": "mine:squares"}} if learner == "own" else {}
    data = pole(nodes={3: {"attack": "sign-flip"}}, **changes | LEARNERS[learner] | own)
    expected = simulated(tmp_path, data)
    real = run(at_home(tmp_path / "home", data), out=tmp_path / "real", report=False)
    assert real.q.tobytes() == expected.q.tobytes()
    shutil.rmtree(tmp_path / "home")
    replayed(real.folder)
    for policy in (load_policy(real.folder, 1), load_policy(real.folder / "nodes" / "1")):
        assert np.array_equal(policy.q, real.q[1])
        assert policy([0, 0, 0.1, 0]) == policy.values([0, 0, 0.1, 0]).argmin()


def test_daemons_walk_through_a_table_whose_shape_is_not_that_of_the_weights(tmp_path):
    lake = {"world": {"gymnasium": "FrozenLake-v1"}, "features": None, "learner": "td"}
    data = pole(**lake, sampling={"walk": 40}, graph={"complete": 2}, timing={"deadline": 60})
    real = run(at_home(tmp_path / "home", data), out=tmp_path / "real", report=False)
    assert real.q.tobytes() == simulated(tmp_path, data).q.tobytes()


def test_a_greedy_walk_follows_the_weights_that_most_nodes_vote_with(tmp_path):
    prefers_left = {"table": [[0, 50]]}
    liars = {node: {"attack": {"kind": "policy", "action": 1}} for node in (3, 4)}
    data = pole(features="observation", costs=prefers_left, nodes=liars, defence={"f": 2})
    result = simulated(tmp_path, data | {"sampling": {"walk": 800, "greedy": 0.9}})
    assert result.curves["cost_paid"][-1] < 0.2 * 25


@pytest.mark.slow
@every_learner
def test_a_run_goes_on_from_another(tmp_path, learner):
    lake = {
        "world": {"gymnasium": "FrozenLake-v1"},
        "features": {"python": "mine:squares", "options": {"scale": 0.1}},
    }
    data = pole(**LEARNERS[learner]) | ({} if learner == "tilings" else lake)
    first = simulated(tmp_path, data, "first")
    second = simulated(tmp_path, data | {"continue_from": str(first.folder)}, "second")
    assert (second.visits >= first.visits).all() and replayed(second.folder)
    if learner != "tilings":
        # A world with a table goes on in the middle of its episode, so two halves give the bits of the whole.
        whole = simulated(tmp_path, data | {"sampling": {"walk": 600, "batch": 4}}, "whole")
        assert second.q.tobytes() == whole.q.tobytes()
        assert second.bias == pytest.approx(whole.bias)


def test_other_features_cannot_go_on_from_a_run(tmp_path):
    first = simulated(tmp_path, pole())
    wider = BINS | {"high": [2, 1, 0.2, 1]}
    with pytest.raises(InputError, match=r"had the features .*would mean something else"):
        simulated(tmp_path, pole(features=wider, continue_from=str(first.folder)), "later")


def test_a_linear_run_says_that_nothing_is_proved_and_fails_when_it_overflows(tmp_path):
    data = pole(features="observation", nodes={4: {"attack": {"kind": "constant", "value": 1.7e308}}})
    found = check(at_home(tmp_path / "home", data))
    assert not found.guaranteed and "No envelope is proved for this learner" in found.reasons[0]
    held = simulated(tmp_path, data)
    assert (held.verdict, held.envelope_breach) == ("pass", None)
    assert any("No envelope is proved" in reason for reason in held.reasons)
    captured = simulated(tmp_path, data | {"defence": "none", "step_size": {"consensus": 5}}, "captured")
    assert captured.verdict == "fail" and "overflowed" in captured.reasons[0]
    assert check(at_home(tmp_path / "home", pole(graph={"complete": 7}))).guaranteed


def test_episode_cost_is_what_the_loaded_policy_pays(tmp_path):
    # Every episode of this world starts alike, so the test need not know the judge's seeds.
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / "still.py").write_text(
        "import gymnasium\n"
        "class Still(gymnasium.Wrapper):\n"
        "    def reset(self, **_):\n"
        "        return self.env.reset(seed=5)\n"
        "def make():\n"
        "    return Still(gymnasium.make('CartPole-v1'))\n"
    )
    data = pole(
        world={"python": "still:make"}, costs={"table": [[0.25, 0.5]]}, expect={"episode_cost": -1000}
    )
    result = simulated(tmp_path, data)
    policy, env, total, over = load_policy(result.folder), gymnasium.make("CartPole-v1"), 0.0, False
    observation, _ = env.reset(seed=5)
    while not over:
        action = policy(observation)
        observation, reward, terminated, truncated, _ = env.step(action)
        total, over = total - reward + [0.25, 0.5][action], terminated or truncated
    assert result.episode_cost == pytest.approx(total) == result.episode_cost_centralised
    assert result.verdict == "fail" and result.reasons[0].startswith("episode_cost is")
    with pytest.raises(InputError, match="a finite number for each of"):
        policy([0, 1])


@pytest.mark.parametrize("learner", ["tilings", "own"])
def test_no_code_runs_neither_the_learner_nor_the_world(tmp_path, capsys, learner):
    folder = simulated(tmp_path, pole(**LEARNERS[learner])).folder
    for module in folder.glob("code/*.py"):
        module.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    main(["judge", str(folder), "--no-code", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert not (tmp_path / "ran").exists()
    assert found["episode_cost"] is None and any("--no-code" in reason for reason in found["reasons"])
    assert found["verdict"] == ("pass" if learner == "tilings" else "inconclusive")


def test_the_replay_notices_a_changed_learner(tmp_path):
    folder = simulated(tmp_path, pole(**LEARNERS["own"])).folder
    code = folder / "code" / "sarsa.py"
    code.write_text(code.read_text().replace("return change", "return 2 * change"))
    assert judge(folder, replay=True).replay["status"] == "differs"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"features": None, "sampling": {"walk": 9}}, "Add `features`"),
        ({"features": {"bins": 4}}, r'no low bound for "1" and "3".*Give `low` and `high`'),
        (
            {"features": {"bins": [4, 4]}, "world": {"gymnasium": "Acrobot-v1"}},
            "features.bins: this list has 2",
        ),
        ({"features": BINS | {"high": -5}}, "Make `high` the larger"),
        ({"features": BINS | {"bins": 1000}}, "more than the limit"),
        (
            {"features": {"python": "mine:squares", "options": {"scale": "x"}}},
            'the features "mine:squares" failed',
        ),
        ({"world": {"gymnasium": "FrozenLake-v1"}}, "discrete already"),
        ({"world": {"gymnasium": "Pendulum-v1"}}, "actions are a Box space"),
        ({"world": {"gymnasium": "FrozenLake-v1"}, "features": None}, "sampling.batch"),
        ({"sampling": {"sweeps": 5}}, "sampling.sweeps"),
        ({"sampling": {"walk": 5, "walkers": 2}}, "sampling.walkers"),
        ({"sampling": {"passes": 2}}, "only a `log`"),
        ({"sampling": {"walk": 5, "greedy": 0.5}, "learner": "td"}, "picks no actions"),
        ({"learner": "td", "expect": {"episode_cost": 1}}, "has no policy"),
        ({"learner": "td", "costs": {"estimate": "mean"}}, "costs.estimate"),
        ({"learner": {"python": "mine:Relay"}}, "no method innovation"),
        ({"learner": "sarsa"}, 'no learner "sarsa"'),
        ({"expect": {"policy_loss": 1}}, "exact target"),
        ({"nodes": {4: {"attack": {"kind": "false-cost", "goal": [[1, 2]] * 144}}}}, "Give a number"),
    ],
    ids=str,
)
def test_what_has_no_meaning_is_refused_before_the_run(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        simulated(tmp_path, pole(**changes))
    assert not (tmp_path / "run").exists()
