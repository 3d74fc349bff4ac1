"""A user's defence with `pull`, and the example of docs/defences.md, as a user runs them."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import rqd_controller
from rqd_controller.cli import main

PAGE = Path(__file__).parents[3] / "docs/defences.md"


@pytest.fixture
def example(tmp_path):
    return shutil.copytree(Path(__file__).with_name("gate"), tmp_path / "home") / "gated.yaml"


def test_the_manuals_example_passes_and_replays(tmp_path):
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        (tmp_path / name).write_text(text)
    assert main(["simulate", f"{tmp_path}/reputation.yaml", "--out", f"{tmp_path}/run", "--no-report"]) == 0
    assert main(["judge", f"{tmp_path}/run"]) == 0


def simulated(example, name, **settings):
    return rqd_controller.simulate(example, out=example.parents[1] / name, settings=settings, report=False)


def test_it_stops_the_liar_only_while_the_lie_is_out_of_reach(example):
    assert simulated(example, "near").verdict == "pass"
    captured = simulated(example, "far", **{"defence.options.reach": 1e7})
    assert captured.envelope_breach > 1000
    assert captured.q == pytest.approx(simulated(example, "plain", defence="none").q)


@pytest.mark.slow
def test_daemons_give_the_simulators_bits_and_replay_needs_only_the_run_folder(example, tmp_path, capsys):
    expected = simulated(example, "simulated")
    real = rqd_controller.run(example, out=tmp_path / "real", settings={"timing.deadline": 60}, report=False)
    assert np.array_equal(real.q, expected.q)
    example.parent.rename(tmp_path / "gone")
    assert main(["judge", str(real.folder), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["replay"]["status"] == "exact"


def test_replay_notices_another_defence(example, capsys):
    folder = simulated(example, "run").folder
    (code,) = folder.glob("code/gate.py")
    code.write_text(code.read_text().replace("return sum(", "return 0.5 * sum("))
    main(["judge", str(folder), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["verdict"] != "pass"
    assert found["replay"]["status"] != "exact"


def test_an_object_with_a_pull_does_as_well_as_a_function(example):
    wrapper = "class Gate:\n    def __init__(self, reach):\n        self.pull = make(reach)\n"
    (example.parent / "gates.py").write_text((example.parent / "gate.py").read_text() + wrapper)
    as_object = simulated(example, "object", **{"defence.python": "gates:Gate"})
    assert np.array_equal(as_object.q, simulated(example, "function").q)


@pytest.mark.parametrize(
    ("command", "made", "message"),
    [
        ("simulate", "lambda own, heard: 1 / 0", "ZeroDivisionError"),
        ("simulate", "lambda own, heard: heard", "one number for each value"),
        ("simulate", "lambda own, heard: None", "one number for each value"),
        ("simulate", "None", "gate:make"),
        ("run", "lambda own, heard: 1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_faulty_defence_is_named_without_a_traceback(example, tmp_path, capsys, command, made, message):
    (example.parent / "gate.py").write_text(f"def make(reach):\n    return {made}\n")
    assert main([command, str(example), "--out", str(tmp_path / "run"), "--no-report"]) == 2
    said = capsys.readouterr().err
    assert message in said
    assert "Traceback" not in said
