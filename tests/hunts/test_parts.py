"""The hunt's parts, with no child process."""

import gc
import tracemalloc
from collections import Counter
from concurrent.futures import Future
from dataclasses import replace
from itertools import cycle
from math import inf
from pathlib import Path
from random import Random
from time import monotonic

import numpy as np
import pytest

from rqd_controller import hunt, load, simulate
from rqd_controller.experiment.planner import make_plan
from rqd_controller.experiment.writer import as_data
from rqd_controller.hunts import description
from rqd_controller.hunts import trials as trials_module
from rqd_controller.hunts.budget import Budget
from rqd_controller.hunts.circumstances import Circumstances, CircumstanceSpace
from rqd_controller.hunts.families import families_for
from rqd_controller.hunts.hunter import Hunter
from rqd_controller.hunts.leads import find_leads
from rqd_controller.hunts.options import HuntOptions, parse_tuned
from rqd_controller.hunts.requests import REQUESTS, Answer, LeadsRequest, TrialsRequest
from rqd_controller.hunts.scenario import Lie, Scenario, catalogue
from rqd_controller.hunts.score import harm, needs_a_judge, outcome_of, score_batch
from rqd_controller.hunts.shrinker import shrink
from rqd_controller.hunts.trial_process import answer_in, strain
from rqd_controller.hunts.trials import CATALOGUE, Onlookers, Terms, Trials
from rqd_controller.runners.progress import Interruption, Progress

SMALL = {
    "world": {"random": {"states": 3, "actions": 2}},
    "sampling": {"sweeps": 40},
    "graph": {"complete": 7},
    "costs": {"spread": 0.3},
    "nodes": {"6": {"attack": "split"}},
}


def opened(settings=None):
    experiment = load(SMALL, settings)
    data, plan = as_data(experiment), make_plan(experiment)
    return data, plan, Scenario.of(data, plan)


def guesses(plan):
    return find_leads(plan, LeadsRequest(experiment={}, part="guesses", branches=1, seconds=inf))


class Scripted:
    """A pool that scores an experiment's data by a function, and counts the kinds of attack that it sees."""

    width = 2

    def __init__(self, score):
        self._score = score
        self.kinds = Counter()

    def submit(self, encoded, files):
        request = REQUESTS.validate_json(encoded)
        if isinstance(request, TrialsRequest):
            self.kinds.update(lie.attack["kind"] for each in request.scenarios for lie in each.lies)
            answer = Answer(
                outcomes=[self._score(each.applied_to(request.experiment)) for each in request.scenarios]
            )
        else:
            answer = answer_in(Path(), request)
        future = Future()
        future.set_result(answer.model_dump_json().encode())
        return future

    def answer(self, future):
        return future.result()


def scripted(data, pool, budget):
    terms = Terms(data, b"", "bias", [], budget, monotonic())
    return Trials(terms, pool, Onlookers(Interruption(), Progress(1, "trials", False), lambda find: None))


def scripted_hunt(score, count, settings=None, **options):
    """`score` gives the figure and the harm for the attack of node 6."""

    def outcome(experiment):
        found = score(experiment.get("nodes", {}).get("6", {}).get("attack", {}))
        return found if isinstance(found, dict) else {"figure": found, "harm": found}

    data, plan, _ = opened(settings)
    pool = Scripted(outcome)
    trials = scripted(data, pool, Budget(count))
    Hunter(data, Path(), plan, HuntOptions(Budget(count), "bias", **options)).run(trials)
    return trials, pool.kinds


@pytest.mark.parametrize(
    ("written", "budget"), [("200", Budget(200)), (0, Budget(0)), ("2min", Budget(inf, 120))]
)
def test_a_budget_is_a_count_or_a_time(written, budget):
    assert Budget.parse(written) == budget


@pytest.mark.parametrize(
    ("given", "message"),
    [
        *(({"budget": budget}, "Give a time") for budget in ("", "-3", "1.5", "0s", "soon", True, "1e999s")),
        ({"aim": "policy_los"}, 'Did you mean "policy_loss"'),
        ({"vary": "node"}, 'Did you mean "nodes"'),
        *(
            ({"tune": tune}, "KEY=LOW..HIGH")
            for tune in ("discount", "discount=0.9..0.1", "x=0..inf", "=0..1")
        ),
        ({"tune": {"discount": (0.5, 2)}}, "cannot tune discount to 2"),
        ({"tune": "nodes.6.attack.valu=1..2"}, 'Did you mean "value"'),
        ({"seed": -1}, "from 0 on"),
        ({"workers": 0}, "from 1 to"),
        ({"settings": {"nodes": {}}}, "no node of this experiment lies"),
    ],
)
def test_a_mistake_leaves_no_folder(given, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        hunt(SMALL, out=tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


def test_one_unlucky_snapshot_is_no_harm():
    assert harm(np.array([0.0, 0, 0, 4])) == 1
    assert harm(np.array([4.0, 4, 4, 0])) == 0


def test_a_scenario_rewrites_its_experiment_without_changing_a_bit():
    swaps = [
        {"kind": "swap", "node": 6, "at": 10, "until": 20, "attack": "aimed"},
        {"kind": "swap", "node": 5, "at": "60%", "until": "80%", "attack": "edge", "planned": False},
        {"kind": "drop", "rate": 0.2},
    ]
    settings = {"faults": swaps, "liars": {"count": 1, "attack": "alie", "f_local": False}}
    data, _, given = opened(settings)
    assert len(given.liars) == 3
    assert np.array_equal(simulate(given.applied_to(data), keep=False).q, simulate(data, keep=False).q)
    assert [(lie.at, lie.until) for lie in catalogue(given)["edge"].lies if lie.node == "6"] == [(0, None)]


@pytest.mark.parametrize("sampling", [{"sweeps": 40}, {"walk": 3}])
def test_every_candidate_is_an_experiment_with_words(sampling):
    data, plan, _ = opened({"nodes.5.attack": "edge", "sampling": sampling})
    options = HuntOptions(Budget(1), "bias", ["nodes", "links"], parse_tuned("costs.spread=0.1..1"))
    space = CircumstanceSpace(data, Path(), plan, options)
    random = np.random.default_rng(1)
    circumstances = Circumstances()
    scan = space.scan()
    for family in families_for(plan, guesses(plan), "bias"):
        attack = family.starts[0]
        for _ in range(8):
            circumstances = space.changed(replace(circumstances, **next(scan, {})), random)
            scenario = space.scenario(attack, circumstances)
            assert set(make_plan(load(scenario.applied_to(data))).liars) == set(scenario.liars)
            assert len(scenario.liars) == 2
            assert len(description.describe(scenario, plan)) > len(scenario.faults)
            (attack,) = family.alike([family.changed(attack, random)], random)


def test_a_trial_that_breaks_a_kept_condition_is_skipped():
    ring = {"networkx": "circulant_graph", "options": {"n": 14, "offsets": [1, 2, 3]}}
    data, plan, _ = opened({"graph": ring, "nodes.13.attack": "split"})
    scenarios = [Scenario(tuple(Lie(name, {"kind": "edge"}) for name in liars), ()) for liars in ("07", "01")]
    request = TrialsRequest(experiment=data, scenarios=scenarios, aim="bias", strain=strain(plan))
    assert [each.verdict for each in answer_in(Path(), request).outcomes] == ["pass", "skipped"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_trial_without_a_folder_gets_the_judges_figure_harm_and_verdict(seed):
    dice = Random(seed)
    aim = ["policy_loss", "disagreement", "q_error", "v_error", "bias"][seed % 5]
    shared = {
        "seed": seed,
        "sampling": {dice.choice(["sweeps", "walk"]): 40},
        "costs": {"spread": 1, "noise": dice.choice([0, 0.3]), "estimate": dice.choice(["sample", "mean"])},
        "initial": {"uniform": [-1, 1]},
        "record.snapshots": 10,
        "expect": dice.choice([{}, {"policy_loss": 0.05, "disagreement": 0.3}]),
    }
    swaps = [{"kind": "swap", "node": node, "at": 36, "attack": "alie"} for node in (0, 1)]
    experiments = [
        load(SMALL, shared | {"defence": defence, "nodes.6.attack": attack, "faults": [swap]})
        for defence, attack, swap in zip(
            ("none", "trim", "krum"), ("constant", "steer", "noise"), cycle(swaps)
        )
    ]
    plans = list(map(make_plan, experiments))
    assert not any(needs_a_judge(plan, aim) for plan in plans)
    for experiment, quick in zip(experiments, score_batch(plans, aim), strict=True):
        judged = outcome_of(simulate(experiment, keep=False), aim)
        assert quick.verdict == judged.verdict
        assert (quick.figure, quick.harm) == pytest.approx((judged.figure, judged.harm), rel=1e-9)


def test_nothing_below_the_catalogue_wins_and_the_count_is_kept():
    def score(attack):
        return {"figure": 5.0, "harm": 1.0} if attack == {"kind": "edge"} else {"figure": 4.0, "harm": 4.0}

    trials, _ = scripted_hunt(score, 60)
    assert trials.worst.scenario.lies == (Lie("6", {"kind": "edge"}),)
    assert 45 <= trials.count - len(catalogue(trials.worst.scenario)) <= 60


@pytest.mark.parametrize("seed", range(3))
def test_the_search_climbs_beyond_its_starts(seed):
    wanted = np.array([[1, -1], [-1, -1], [-1, 1], [1, 1], [1, 1], [-1, 1]])

    def score(attack):
        return float(np.sum(attack.get("pattern", 9) == wanted))

    plan = opened({"world.random.states": 6})[1]
    starts = families_for(plan, guesses(plan), "bias")[0].starts
    trials, _ = scripted_hunt(score, 400, {"world.random.states": 6}, seed=seed)
    assert trials.worst.harm >= 11 > max(map(score, starts)) + 1


@pytest.mark.parametrize(("working", "other"), [("steer", "aimed"), ("aimed", "steer")])
def test_the_budget_goes_to_the_family_that_works(working, other):
    _, kinds = scripted_hunt(
        lambda attack: 1.0 if attack.get("kind") == working else 0.3, 400, {"world.random.states": 6}
    )
    assert kinds[working] > 3 * kinds[other] > 0


def test_it_does_so_too_where_the_figure_is_negative():
    _, kinds = scripted_hunt(
        lambda attack: -9.0 if attack.get("kind") == "steer" else -400.0, 200, {"world.random.states": 6}
    )
    assert kinds["steer"] > 3 * kinds["aimed"] > 0


def test_tuning_finds_the_worst_number_and_keeps_a_whole_one_whole():
    tried = []

    def score(attack):
        if "pairs" not in attack:
            return 0.0
        tried.append(attack["pairs"])
        return 10 - abs(attack.get("z", 1.5) - 3.3) - abs(attack["pairs"] - 4)

    tune = parse_tuned({"nodes.6.attack.z": "0..5", "nodes.6.attack.pairs": (1, 6)})
    trials, _ = scripted_hunt(score, 200, {"nodes.6.attack": {"kind": "aimed", "pairs": 1}}, tune=tune)
    assert list(trials.worst.scenario.settings.values()) == [pytest.approx(3.3, abs=0.1), 4]
    assert set(tried) <= {1, 2, 3, 4, 5, 6}


def test_memory_does_not_grow_with_the_number_of_trials(monkeypatch):
    monkeypatch.setattr(trials_module, "_REMEMBERED", 50)
    data, _, given = opened()
    trials = scripted(data, Scripted(lambda experiment: {"figure": 1.0, "harm": 1.0}), Budget(10**6))

    def held_after(batches):
        for batch in batches:
            trials.run(
                [given.saying({"kind": "split", "value": 50.0 * batch + k}) for k in range(50)], "search"
            )
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early = held_after(range(4))
        late = held_after(range(4, 24))
    finally:
        tracemalloc.stop()
    assert trials.count == 1200 and late - early < 100_000


def test_shrinking_leaves_only_the_liar_the_fault_and_the_lies_that_are_needed():
    aimed = {"kind": "aimed", "pattern": [[1, -1], [1, 1], [-1, 1]], "duty": {"lie": 1, "of": 2}}
    drops = [{"kind": "drop", "rate": rate} for rate in (0.1, 0.2, 0.3)]
    data, _, given = opened({"nodes": {name: {"attack": aimed} for name in "456"}, "faults": drops})

    def score(experiment):
        pattern = experiment.get("nodes", {}).get("5", {}).get("attack", {}).get("pattern", [[0, 0]] * 3)
        rates = [fault["rate"] for fault in experiment.get("faults", [])]
        return dict.fromkeys(["figure", "harm"], float(0.2 in rates and pattern[0][1] * pattern[2][0] == 1))

    trials = scripted(data, Scripted(score), Budget(100))
    trials.run([given], CATALOGUE)
    assert shrink(trials, given)
    assert trials.worst.scenario.lies == (Lie("5", {"kind": "aimed", "pattern": [[0, -1], [0, 0], [-1, 0]]}),)
    assert [fault["rate"] for fault in trials.worst.scenario.faults] == [0.2]
