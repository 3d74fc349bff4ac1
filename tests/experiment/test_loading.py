"""Experiment files in each format, as people save them, and what is said about wrong ones."""

import copy
import json
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rqd_controller import limits
from rqd_controller.experiment.loader import QUICKSTART, load, located, parse_settings
from rqd_controller.experiment.writer import as_data
from rqd_node.errors import InputError

YAML = """\
world: {gymnasium: FrozenLake-v1}
discount: 0.9
sampling:
  sweeps: 2000
graph: {complete: 7}
defence: {kind: trim, f: 2}
costs:
  spread: 0.001
  estimate: mean
nodes:
  6:
    attack: split
faults:
  - {kind: drop, rate: 0.2, from: 10%}
  - kind: kill
    node: 2
    at: 500
timing:
  deadline: 1.5s
"""
TOML = """\
world = {gymnasium = "FrozenLake-v1"}
discount = 0.9
sampling.sweeps = 2_000
graph.complete = 7
defence.f = 2
timing.deadline = "1500ms"
[costs]
spread = 1e-3
estimate = "mean"
[nodes.6]
attack = "split"
[[faults]]
kind = "drop"
rate = 0.2
from = "10%"
[[faults]]
kind = "kill"
node = 2
at = 500
"""
DATA = {
    "world": {"gymnasium": "FrozenLake-v1"},
    "discount": 0.9,
    "sampling": {"sweeps": 2000},
    "graph": {"complete": 7},
    "defence": {"kind": "trim", "f": 2},
    "costs": {"spread": 0.001, "estimate": "mean"},
    "nodes": {"6": {"attack": "split"}},
    "faults": [{"kind": "drop", "rate": 0.2, "from": "10%"}, {"kind": "kill", "node": "2", "at": 500}],
    "timing": {"deadline": 1.5},
}
JSON = json.dumps(DATA, indent=1)
FORMATS = {"yaml": YAML, "toml": TOML, "json": JSON}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_and_encoding_gives_one_experiment(write, kind, newline, encoding):
    content = FORMATS[kind].replace("\n", newline).encode(encoding)
    assert load(write(f"e.{kind}", content)) == load(write("e.txt", content)) == load(DATA)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.001", "1e-3"),
        ("0.001", "0,001"),
        ("0.001", '"0.001"'),
        ("2000", "2e3"),
        ("2000", "2,000"),
        ("2000", "2_000"),
        ("0.2", "20%"),
        ("10%", "10 %"),
        ("1.5s", "1,5 seconds"),
        ("at: 500", "at: 5e2"),
        ("defence", "defense"),
        ("- kind: kill", "-\xa0kind:\xa0kill"),
        ("costs:", "Costs :"),
        ("kind: kill", "Kind: Kill"),
        ("mean", "MEAN"),
        ("split", "Split"),
        ("  6:", '  "6":'),
        ("\n  ", "\n\xa0\xa0"),
        ("world:", "---\n# yaml-language-server: $schema=experiment.schema.json\nworld:"),
        ("timing:", "expect:\nstep-size:\ntiming:"),
        ("costs:\n", "x-shared: &c {spread: 5, estimate: mean}\ncosts:\n  <<: *c\n"),
    ],
)
def test_yaml_reads_as_it_is_meant(write, old, new):
    assert old in YAML
    assert load(write("e.yaml", YAML.replace(old, new))) == load(DATA)


def test_toml_may_be_pasted_from_a_web_page(write):
    assert load(write("e.toml", TOML.replace(" = ", "\xa0=\xa0", 1).replace("\nrate", "\n\xa0rate"))) == load(
        DATA
    )


def test_json_may_have_comments_and_trailing_commas(write):
    text = JSON.replace('"discount"', '// near\n"$schema": "s.json", "discount"').replace(
        "500", "500, /* , */"
    )
    assert load(write("e.json", text)) == load(DATA)


def test_names_stay_as_they_are_written(write):
    names = ["no", "007", "1.10", "1e3", "null", "2024-01-02", "12:30", "0x1F", "Ünï", "節点"]
    text = f"world: {{plant: a, states: [{', '.join(names)}], actions: [on, off]}}\nsampling: {{walk: 1}}\n"
    text += "graph:\n  edges:\n" + "".join(f"    - [{name}, 6]\n" for name in names)
    text += (
        "nodes:\n" + "".join(f"  {name}:\n" for name in names) + "faults: [{kind: kill, node: 007, at: 0}]"
    )
    experiment = load(write("e.yaml", text))
    assert experiment.graph.edges == [(name, "6") for name in names]
    assert list(experiment.nodes) == experiment.world.states == names
    assert (experiment.world.actions, experiment.faults[0].node) == (["on", "off"], "007")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("split", "splt", '12: nodes.6.attack: no attack "splt". Did you mean "split"?'),
        ("split", "{kind: split, valu: 3}", '12: nodes.6.attack.valu: no such key. Did you mean "value"?'),
        (
            "split",
            "{kind: constant, value: [[1, x]]}",
            '12: nodes.6.attack.value.0.1: "x" does not fit. Give a number',
        ),
        ("discount", "discont", '2: discont: no such key. Did you mean "discount"?'),
        ("discount", "gamma", '2: gamma: no such key. Did you mean "discount"?'),
        ("0.9", "1", "2: discount: 1 is out of range. Give a number below 1."),
        ("0.9", ".nan", "2: discount: NaN does not fit. Give a finite number."),
        ("discount: 0.9", "version: 2", "2: version: this rqd reads version 1, not 2."),
        ("discount: 0.9", "seeds: [1, 2]", "2: seeds: no such key in an experiment"),
        ("discount: 0.9", "initial: {uniform: [3, 1]}", "2: initial.uniform: the range runs backwards"),
        ("discount: 0.9", "initial: [[1], 2]", "2: initial.1: 2 does not fit. Give a list"),
        ("discount: 0.9", "initial: 1e300", "2: initial: 1e+300 is out of range"),
        ("discount: 0.9", "controller: {address: lab}", '2: controller.address: "lab" is not an address'),
        ("discount: 0.9", "graph: {complete: 3}", "5: graph: this key is given twice. Keep one."),
        ("discount: 0.9", "defense: none", '6: defence: this key is given twice, also as "defense"'),
        ("    attack: split", '  "6": {}', "12: nodes.6: this key is given twice"),
        ("2000", "yes", "4: sampling.sweeps: this key does not take true or false. Give a number."),
        ("2000", "2.5", "4: sampling.sweeps: 2.5 does not fit. Give a whole number."),
        ("2000", "1e13", "4: sampling.sweeps: 10000000000000.0 is out of range"),
        ("2000", "1\n  walk: 5", "5: sampling.walk: `sweeps` and `walk` exclude each other. Keep one."),
        ("2000", "1\n  walkers: 5", "5: sampling.walkers: this key goes with `walk`, not with `sweeps`"),
        ("sweeps: 2000", "walk: 0", '4: sampling.walk: "0" is not the length of a walk'),
        ("  sweeps: 2000", "sweeps: 2000", "4: sweeps: no such key here. It belongs under `sampling`."),
        (
            "  sweeps: 2000\n",
            "",
            "3: sampling: this key is missing. Add it, as in `sampling: {sweeps: 2000}`.",
        ),
        (
            "{complete: 7}",
            "7",
            "5: graph: 7 does not fit. Give keys and values, as in `graph: {complete: 7}`.",
        ),
        ("{complete: 7}", "{}", "5: graph: give one of `complete`, `edges`"),
        ("{complete: 7}", "{complete:7}", '5: graph.complete:7: no such key. Put ": "'),
        (
            "complete: 7",
            "complete: 10001",
            "5: graph.complete: 10001 is out of range. Give a number of at most 10,000.",
        ),
        (
            "complete: 7",
            "edges: [[a, b, c]]",
            '5: graph.edges.0: ["a", "b", "c"] does not fit. Give two items',
        ),
        ("complete: 7", "edges: [[a, '']]", "5: graph.edges.0.1: this is empty"),
        ("complete: 7", "schedule: [{complete: 3}]", "5: graph.every: a schedule needs this key"),
        (
            "complete: 7",
            "schedule: [{compete: 3}], every: 1",
            "5: graph.schedule.0.compete: no such key. Did",
        ),
        ("gymnasium: FrozenLake-v1", "plant: a, states: 2", "1: world.actions: a plant needs its actions"),
        ("gymnasium: FrozenLake-v1", "file: a, axes: [state]", "1: world.axes: name each of"),
        ("FrozenLake-v1", "A, pace: 1s", "1: world.pace: this key goes with `plant`"),
        ("f: 2", "f: -1", "6: defence.f: -1 is out of range. Give a number of at least 0."),
        ("0.001", "-1", "8: costs.spread: -1 is out of range. Give a number of at least 0."),
        ("1.5s", "0s", "19: timing.deadline: "),
        ("mean", "meen", '9: costs.estimate: "meen" is not a choice. Did you mean "mean"?'),
        ("estimate: mean", "options: {a: 1}", "9: costs.options: this key goes with `sensor`"),
        ("0.001", "1,250", '8: costs.spread: "1,250" may be a decimal or a count of thousands'),
        ("0.2", "0,2", "14: faults.0.2: no such key. Between braces a comma starts the next key"),
        ("10%", "110%", '14: faults.0.from: "110%" is not a moment'),
        ("500", "0.3", '17: faults.1.at: "0.3" is not a moment'),
        ("    at: 500\n", "", "15: faults.1.at: this key is missing"),
        ("kind: kill", "kind: kil", '15: faults.1: no fault "kil". Did you mean "kill"?'),
        ("1.5s", "soon", '19: timing.deadline: "soon" is not a time'),
        ("1.5s", "1e-320", "19: timing.deadline: "),
        ("1.5s", "9999d", "19: timing.deadline: "),
        ("1.5s", "!!python/name:os.getcwd", "19: the tag !!python/name:os.getcwd is not supported"),
        ("{complete: 7}", "{complete: 7", "6: this is not valid YAML"),
    ],
)
def test_a_mistake_has_its_file_line_key_and_remedy(write, old, new, words):
    path = write("e.yaml", YAML.replace(old, new))
    with pytest.raises(InputError) as caught:
        load(path)
    assert str(caught.value).startswith(f"{path}:{words}")


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_finds_the_line(write, kind):
    text = FORMATS[kind]
    line = text[: text.index("500\n")].count("\n") + 1
    with pytest.raises(InputError, match=rf"e\.{kind}:{line}: faults\.1\.at: "):
        load(write(f"e.{kind}", text.replace("500\n", "-5\n")))
    twice = {"yaml": "500\n    at: 1\n", "toml": "500\nat = 1\n", "json": '500,\n"at": 1\n'}[kind]
    with pytest.raises(InputError, match=rf"e\.{kind}:{line + 1}: .*given twice"):
        load(write(f"e.{kind}", text.replace("500\n", twice)))


def test_a_mistake_found_later_is_located_too(write):
    experiment = load(write("e.yaml", YAML), {"discount": 0.5})
    with pytest.raises(InputError, match=r"e\.yaml:16: faults\.1\.node: gone$"), located(experiment):
        raise InputError("gone", ("faults", 1, "node"))
    with pytest.raises(InputError, match=r"e\.yaml with --set: discount: odd$"), located(experiment):
        raise InputError("odd", ("discount",))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("e.yaml", "# nothing\n", "is empty"),
        ("e.yaml", "- a\n", "holds no keys"),
        ("e.yaml", YAML + "---\n" + YAML, "second document"),
        ("e.yaml", b"a: \x00\x01\x02" + bytes(range(256)), "Save it as UTF-8"),
        ("e.yaml", "a: Ťapák".encode("cp1250"), "encoding cannot be told"),
        ("e.yaml", " " * (limits.DOCUMENT_BYTES + 1), "larger than the limit of 16 MB"),
        ("e.yaml", "a: " + "[" * 5000 + "]" * 5000, "nested more than 32"),
        ("e.json", '{"a":' * 50_000 + "1" + "}" * 50_000, "nested more than 32"),
        ("e.toml", "a = " + "[" * 5000 + "]" * 5000, "nested more than 32"),
        ("e.toml", "a." * 50_000 + "a = 1", "nested more than 32"),
        ("e.yaml", "a: &a [*a]", "refers to nothing"),
        (
            "e.yaml",
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20)),
            "more than 2,000,000 values",
        ),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_is_no_experiment_or_too_large_is_refused(write, name, content, words):
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        load(write(name, content))


def test_python_callers_may_use_numpy_paths_and_numbers_as_names():
    data = DATA | {"world": {"file": Path("w.csv")}, "nodes": {np.int64(6): {"costs": {"table": np.eye(2)}}}}
    experiment = load(data, {"seed": np.int32(4)})
    assert (experiment.seed, experiment.world.file) == (4, "w.csv")
    assert experiment.costs_of("6").table == [[1, 0], [0, 1]]
    with pytest.raises(InputError, match=r"world\.options\.f: a function cannot be saved"):
        load(DATA | {"world": {"python": "a:b", "options": {"f": lambda: 0}}})


def test_a_nodes_costs_replace_only_the_keys_that_they_give():
    costs = {"spread": 2, "noise": 1, "sensor": "a:b", "options": {"pin": 1}}
    nodes = {
        "a": {"costs": {"spread": 0}},
        "b": {"costs": {"file": "b.csv"}},
        "c": {"costs": {"options": {"pin": 2}}},
    }
    a, b, c, d = map(load(DATA | {"costs": costs, "nodes": nodes}).costs_of, "abcd")
    assert (a.spread, a.noise, a.sensor) == (0, 1, "a:b")
    assert (b.spread, b.file, b.sensor, b.options) == (2, "b.csv", None, {})
    assert (c.options, d.options) == ({"pin": 2}, {"pin": 1})


@pytest.mark.parametrize(
    ("written", "changes"),
    [
        (["discount=0.1", "discount = 5e-1"], {"discount": 0.5}),
        (["sampling.walk=1e5"], {"sampling": {"walk": 100_000}}),
        (["defense.f=0"], {"defence": {"f": 0}}),
        (["defence.kind=none"], {"defence": "none"}),
        (["defence=none"], {"defence": "none"}),
        (["graph={edges: [[no, 007]]}"], {"graph": {"edges": [["no", "007"]]}}),
        (
            ["world.random.states=3", "world.random.actions=2"],
            {"world": {"random": {"states": 3, "actions": 2}}},
        ),
        (["world.options.a=1", "world.python=m:f"], {"world": {"python": "m:f", "options": {"a": 1}}}),
        (["nodes.6.attack.value=3"], {"nodes": {6: {"attack": {"kind": "split", "value": 3}}}}),
        (["nodes.6=null", 'nodes."a.b=c".attack=edge'], {"nodes": {"a.b=c": {"attack": "edge"}}}),
        (["nodes.5.attack=null"], {}),
        (["faults.1=null", "faults[0].rate=1"], {"faults": [{"kind": "drop", "rate": 1, "from": "10%"}]}),
        (["faults.2={kind: corrupt}"], {"faults": [*DATA["faults"], "corrupt"]}),
        (["world.start=007", "timing.start=null"], {"world": DATA["world"] | {"start": "007"}}),
        (["world.start=null"], {}),
        (["costs=null"], {"costs": {}}),
    ],
)
def test_settings_override_keys(written, changes):
    before = copy.deepcopy(DATA)
    assert (
        load(DATA, parse_settings(written))
        == load(load(DATA), parse_settings(written))
        == load(DATA | changes)
    )
    assert before == DATA


def test_a_setting_changes_one_use_of_an_anchor(write):
    text = YAML.replace("  6:\n", "  6: &liar\n").replace("faults:", "  5: *liar\nfaults:")
    nodes = load(write("e.yaml", text), {"nodes.5.attack": "edge"}).nodes
    assert (nodes["5"].attack.kind, nodes["6"].attack.kind) == ("edge", "split")


@pytest.mark.parametrize(
    ("written", "words"),
    [
        (["discount"], "write KEY=VALUE"),
        (["discount="], "write KEY=VALUE"),
        (["a..b=1"], "write KEY=VALUE"),
        (["graph={complete"], "--set graph: this is not valid YAML"),
        (["costs.sprad=1"], 'with --set: costs.sprad: no such key. Did you mean "spread"'),
        (["faults.7.rate=1"], "faults.7: this is a list of 2"),
        (["sampling.walk=5", "sampling.sweeps=5"], "exclude each other"),
        (["costs.sprad=null"], 'costs.sprad: no such key. Did you mean "spread"'),
    ],
)
def test_a_wrong_setting_is_explained(write, written, words):
    with pytest.raises(InputError, match=words):
        load(write("e.yaml", YAML), parse_settings(written))


def _keys(data, above=()):
    for part, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield (*above, str(part))
        if isinstance(value, dict | list):
            yield from _keys(value, (*above, str(part)))


ODD = [
    None,
    True,
    -1,
    0,
    1.5,
    10**400,
    float("inf"),
    "",
    "x",
    "1e999",
    "\ud800",
    "²",
    [],
    [[]],
    [None],
    [[1, 2]],
    {},
]
ODD += [{"kind": []}, {"": 1}, {"kind": None}]


@pytest.mark.slow
def test_any_value_at_any_key_is_accepted_or_explained():
    full = as_data(load(DATA, {"nodes.2": {"costs": {"table": [[1]]}, "initial": {"uniform": [0, 1]}}}))
    extra = [
        "sampling.walk",
        "world.start",
        "world.states",
        "graph.edges",
        "graph.schedule",
        "controller.address",
    ]
    for key in [*map(".".join, _keys(full)), *extra]:
        for value in ODD:
            try:
                experiment = load(full, {key: value})
            except InputError as error:
                assert key.partition(".")[0] in str(error), (key, value)
            else:
                assert load(as_data(experiment)) == experiment, (key, value)


@pytest.mark.parametrize("kind", FORMATS)
def test_any_slip_of_the_keyboard_is_accepted_or_explained(write, kind):
    rng, refused = random.Random(1), 0
    for _ in range(600):
        text = list(FORMATS[kind])
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice([*"{}[]:,\"'\n\t -#&*!|>%=.\\?1\x85\x7f", ""])
        path = write(f"e.{kind}", "".join(text))
        try:
            load(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            refused += 1
    assert 100 < refused < 600


def test_a_small_world_is_built_and_solved_without_heavy_libraries():
    code = f"""
import sys
from rqd_controller.experiment.loader import load
from rqd_controller.worlds.solvers import solve
from rqd_controller.worlds.builder import build_world
for name in ("FrozenLake-v1", "Taxi-v4"):
    experiment = load({str(QUICKSTART)!r}, {{"world.gymnasium": name}})
    world = build_world(experiment.world, experiment.folder, 1)
    solve(world.dynamics, world.cost, 0.95)
print(*{{"scipy", "networkx", "matplotlib", "tomllib"}} & set(sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
