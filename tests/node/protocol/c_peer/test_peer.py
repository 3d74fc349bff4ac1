"""peer.c, which shares no code with rqd, plays one node of a run."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.by_hand import by_hand, rqd, small_experiment, tables

from rqd_controller import simulate
from rqd_controller.judge.judge import judge

ROOT = Path(__file__).parents[4]
SOURCE = Path(__file__).with_name("peer.c").read_text()
LIBRARIES = ["libzmq", "jansson", "libzip"]
ONE_WAY = {"edges": [[a, (a + hop) % 4] for a in range(4) for hop in (1, 2)], "directed": True}
CASES = {
    "sweeps, beside a liar": {"sampling": {"sweeps": 60}, "nodes": {"3": {"attack": "split"}}},
    "a walk with episodes, on changing graphs, with lost frames": {
        "world": {"gymnasium": "FrozenLake-v1"},
        "sampling": {"walk": 4000},
        "graph": {"schedule": [{"complete": 4}, ONE_WAY], "every": 1000},
        "initial": {"uniform": [0, 5]},
        "faults": [{"kind": "drop", "rate": 0.3, "links": [[2, 0], [3, 0]]}],
        "record": {"frames": True, "snapshots": 4},
    },
}


@pytest.fixture(scope="module")
def peer(tmp_path_factory):
    return compiled(tmp_path_factory.mktemp("peer"), SOURCE)


def compiled(folder, text):
    if not (shutil.which("cc") and shutil.which("pkg-config")):
        pytest.skip("there is no C compiler, or no pkg-config; run .ci/boards")
    flags = subprocess.run(["pkg-config", "--cflags", "--libs", *LIBRARIES], capture_output=True, text=True)
    if flags.returncode:
        pytest.skip(f"the peer needs {', '.join(LIBRARIES)}; run .ci/boards")
    program = folder / "peer"
    source = folder / "peer.c"
    source.write_text(text)
    options = ["-O2", "-Wall", "-Wextra", "-ffp-contract=off", *flags.stdout.split(), "-lm"]
    subprocess.run(["cc", source, "-o", program, *options], check=True)
    return program


@pytest.mark.parametrize("case", CASES)
def test_the_peer_learns_the_same_bits_as_a_node_of_ours(tmp_path, peer, case):
    ours = small_experiment(**CASES[case])
    with by_hand(tmp_path, ours | {"nodes": ours.get("nodes", {}) | {"0": {"foreign": True}}}) as site:
        site.spawn("0", [peer, site.bundle("0")])
        site.start_all(but=["0"])
        result = site.collect()
        assert site.daemons["0"].wait() == 0
    simulate(ours, out=tmp_path / "simulated", report=False)
    expected = tables(tmp_path / "simulated")
    assert json.loads(site.daemons["0"].log) == expected.pop("0").ravel().tolist()
    learned = tables(site.run)
    assert learned.keys() == expected.keys()
    assert all(np.array_equal(learned[name], table) for name, table in expected.items())
    assert (result["nodes"]["0"]["role"], result["nodes"]["0"]["finished"]) == ("foreign", True)
    assert [node["rejected"] for node in result["nodes"].values()] == [{}] * 4

    replay = judge(site.run, replay=True)["replay"]
    if "record" in ours:
        assert (result["verdict"], replay["status"]) == ("pass", "exact")
        assert (result["nodes"]["0"]["conforms"], result["nodes"]["0"]["lied"]) == (True, [])
        assert not any("journal" in line for line in result["notes"] + result["reasons"])
    else:
        assert replay["status"] == "impossible"
        assert 'Another program played node "0"' in replay["detail"]
        assert result["nodes"]["0"]["conforms"] is None
        assert "record: {frames: true}" in result["nodes"]["0"]["conformance"]


@pytest.mark.slow
def test_the_peer_conforms(tmp_path, peer):
    done = rqd("conform", "--out", tmp_path, peer)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count('Node "0" followed the rule, bit for bit') == 2
    shown = rqd("judge", tmp_path / "sweeps")
    assert shown.returncode == 0 and re.search(r"^Liars +node 4 \(split\)$", shown.stdout, re.MULTILINE)


@pytest.mark.slow
def test_the_same_peer_without_its_trimming_does_not(tmp_path):
    sieves = "for (size_t i = 0; i < f; i++) {"
    assert SOURCE.count(sieves) == 1
    untrimmed = compiled(tmp_path, SOURCE.replace(sieves, "for (size_t i = f; i < f; i++) {"))
    done = rqd("conform", "--json", "--out", tmp_path / "runs", untrimmed)
    found = json.loads(done.stdout)
    assert (done.returncode, found["conforms"]) == (1, False)
    # Round 0 sends the starting table, so round 1 is the first that shows an update.
    difference = found["runs"]["sweeps"]["first_difference"]
    assert (difference["round"], difference["state"], difference["action"]) == (1, "0", "0")
    sentence = found["runs"]["sweeps"]["conformance"]
    assert repr(difference["sent"]) in sentence and repr(difference["expected"]) in sentence


@pytest.mark.slow
def test_a_program_that_fails_is_named_with_its_output(tmp_path):
    done = rqd("conform", "--out", tmp_path, "sh", "-c", 'echo "cannot read $0"; exit 5')
    assert done.returncode == 3 and "ended with status 5" in done.stdout
    assert "cannot read" in (tmp_path / "sweeps/nodes/0/log").read_text()


def test_the_specification_lists_every_refusal():
    raised = re.compile(r'(?:Refusal\(|_refused?\(|rejected\[)"(\w+)"')
    sources = [path for package in ("rqd_node", "rqd_controller") for path in (ROOT / package).rglob("*.py")]
    names = {name for path in sources for name in raised.findall(path.read_text("utf-8"))}
    section = (ROOT / "docs/wire.md").read_text("utf-8").partition("\n## Refusals\n")[2].partition("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == names
