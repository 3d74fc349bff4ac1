"""Defences that remember, the guard, and screening."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.lab import replayed, tiny

from rqd_controller import check, run, simulate
from rqd_controller.experiment.loader import from_mapping
from rqd_node.defences.memory import Memory, pack, unpack
from rqd_node.errors import InputError
from rqd_node.limits import MEMORY_BYTES

ROOT = Path(__file__).parents[3]
WILD = """
import numpy as np
class Wild:
    def aggregate(self, view):
        dice = np.random.default_rng([view.round, int(view.node)])
        return dice.choice([np.nan, np.inf, -np.inf, 1e308, -1e308, 3, -3, 0], len(view.own))
"""


def own(folder, code, factory, guard=None, **changes):
    (folder / "mine.py").write_text(code)
    return from_mapping(tiny(defence={"python": f"mine:{factory}", "guard": guard}, **changes), folder)


@pytest.mark.parametrize("seed", range(12))
def test_whatever_a_guarded_defence_returns_the_envelope_holds(tmp_path, seed):
    f, attack = 1 + seed % 2, ["split", "garbage", "aimed", "dissensus"][seed % 4]
    changes = {
        "seed": seed,
        "graph": {"complete": 3 + seed},
        "sampling": {"sweeps" if seed % 3 else "walk": 40},
        "nodes": {liar: {"attack": attack} for liar in range(f)},
        "faults": [{"kind": "drop", "rate": seed % 5 / 5}],
    }
    simulate(own(tmp_path, WILD, "Wild", f, **changes), out=tmp_path / "guarded", report=False)
    replayed(tmp_path / "guarded")
    assert (
        simulate(own(tmp_path, WILD, "Wild", **changes), out=tmp_path / "bare", report=False).verdict
        == "fail"
    )


def test_check_promises_for_a_guarded_defence_what_it_does_for_trimming(tmp_path):
    liar = {"nodes": {4: {"attack": "split"}}}
    assert check(own(tmp_path, WILD, "Wild", 1, **liar)).guaranteed
    assert not check(own(tmp_path, WILD, "Wild", **liar)).guaranteed


@pytest.mark.slow
def test_the_manuals_reputation_defence_is_the_same_everywhere_and_across_a_kill(tmp_path):
    (code,) = re.findall(r"```python\n(# reputation.py.*?)```", (ROOT / "docs/defences.md").read_text(), re.S)
    changes = {"nodes": {4: {"attack": "constant"}}, "sampling": {"sweeps": 80, "block": 4}}
    experiment = own(tmp_path, code, "Reputation", 1, timing={"deadline": 60}, **changes)
    results = [simulate(experiment, out=tmp_path / e, report=False, engine=e) for e in ("arrays", "events")]
    results.append(run(experiment, out=tmp_path / "run", report=False))
    assert len({result.q.tobytes() for result in results}) == 1
    assert [result.nodes["4"]["suspected_by"] for result in results] == [list("0123")] * 3

    kill = [{"kind": "kill", "node": 1, "at": 42, "restart_after": "100ms"}]
    killed = own(tmp_path, code, "Reputation", 1, faults=kill, timing={"checkpoint": 0}, **changes)
    for runner in (run, simulate):
        runner(killed, out=(out := tmp_path / f"killed-{runner.__name__}"), report=False)
        assert replayed(out).nodes["1"]["restarts"] == 1


def test_each_node_has_an_instance_of_its_own(tmp_path):
    code = (
        "class Count:\n    n = 0\n    def pull(self, own, heard):\n        self.n += 1\n        assert "
        "self.n <= 40\n        return 0"
    )
    for engine in ("arrays", "events"):
        simulate(own(tmp_path, code, "Count"), out=tmp_path / engine, report=False, engine=engine)
        replayed(tmp_path / engine)


def test_a_memory_comes_back_as_it_was():
    stored = {
        "n": 3,
        "x": np.float32(0.1),
        "nan": np.nan,
        "flag": True,
        "é": np.eye(2, dtype=np.float32),
        "no": np.array([], bool),
    }
    before = Memory(stored)
    after = unpack(pack(before))
    assert [(key, repr(value)) for key, value in after.items()] == [(k, repr(v)) for k, v in before.items()]
    after["é"][0, 0] = 7


@pytest.mark.parametrize("value", ["[1]", "{}", "'text'", "None", "2**70", f"np.zeros({MEMORY_BYTES}, bool)"])
def test_what_cannot_be_stored_is_refused_at_once(tmp_path, value):
    code = (
        "import numpy as np\nclass D:\n    def aggregate(self, view):\n        view.memory['it'] = "
        f"{value}\n        1 / 0"
    )
    with pytest.raises(InputError, match=r'"mine:D".*"it"'):
        simulate(own(tmp_path, code, "D"), out=tmp_path / "run", report=False)


def quickstart(folder, defence="screen", sweeps=500, **settings):
    settings = {"defence": defence, "sampling.sweeps": sweeps, "expect": {}} | settings
    return simulate(out=folder, settings=settings, report=False)


@pytest.mark.parametrize("attack", ["constant", "sign-flip", "policy", {"kind": "aimed", "z": 1e6}], ids=str)
def test_screening_names_a_blatant_liar_and_takes_its_bias_away(tmp_path, attack):
    screened, trimmed = (
        quickstart(tmp_path / d, d, nodes={6: {"attack": attack}}) for d in ("screen", "trim")
    )
    assert screened.bias < 0.1 * trimmed.bias
    assert {name: node["suspected_by"] for name, node in screened.nodes.items() if node["suspected_by"]} == {
        "6": list("012345")
    }
    assert screened.detection == {"precision": 1, "recall": 1, "delay": pytest.approx(25, abs=25)}


@pytest.mark.parametrize("nodes", [{}, {0: {"costs": {"spread": 0.5}}}])
def test_without_a_suspect_it_is_trimming(tmp_path, nodes):
    assert np.array_equal(*(quickstart(tmp_path / d, d, 200, nodes=nodes).q for d in ("screen", "trim")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "pause", "node": 2, "at": 100, "resume_after": "5s"},
        {"kind": "partition", "groups": [[2]], "from": 50, "until": 300},
        {"kind": "swap", "node": 2, "at": 50, "until": 200, "attack": "constant"},
    ],
    ids=lambda fault: fault["kind"],
)
def test_an_honest_node_that_was_away_is_trusted_again(tmp_path, fault):
    result = quickstart(tmp_path, sweeps=600, nodes={}, faults=[fault])
    assert result.verdict == "pass" and not any(node["suspected_by"] for node in result.nodes.values())
    assert fault["kind"] != "swap" or np.nanmax(result.curves["suspicion"]) >= 1


def test_a_dead_suspect_gives_up_its_place(tmp_path):
    faults = [
        {"kind": "swap", "node": 0, "at": 0, "attack": "constant"},
        {"kind": "kill", "node": 0, "at": 50},
        {"kind": "swap", "node": 6, "at": 60, "attack": "constant"},
    ]
    result = quickstart(tmp_path, sweeps=120, nodes={}, faults=faults)
    assert (result.nodes["0"]["suspected_by"], result.nodes["6"]["suspected_by"]) == ([], list("12345"))


@pytest.mark.slow
def test_trimming_ranks_neighbours_also_at_a_slow_pace(tmp_path):
    result = quickstart(tmp_path, "trim", 2000, timing={"pace": "10s"})
    assert result.detection == {"precision": 1, "recall": 1, "delay": 1}


def test_a_liars_own_suspicion_counts_for_nothing(tmp_path):
    code = (
        "class D:\n    def aggregate(self, view):\n        view.suspect(view.names[0], view.node == '4')\n "
        "       return 0"
    )
    result = simulate(
        own(tmp_path, code, "D", nodes={4: {"attack": "split"}}), out=tmp_path / "run", report=False
    )
    assert result.nodes["0"]["suspected_by"] == [] and np.nanmax(result.curves["suspicion"]) == 0
