"""`rqd init`, the JSON Schema, the reference and the examples."""

import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from rqd_controller import limits, simulate
from rqd_controller.cli import main
from rqd_controller.experiment.loader import QUICKSTART, load
from rqd_controller.experiment.writer import as_data
from rqd_controller.files.documents import read_document

ROOT = Path(__file__).parents[2]
SCHEMA = json.loads((ROOT / "docs/experiment.schema.json").read_text("utf-8"))
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)
REFERENCE = (ROOT / "docs/experiment-file.md").read_text("utf-8")
DOCUMENTS = [
    path for path in sorted((ROOT / "configs").rglob("*")) if path.suffix in (".yaml", ".toml", ".json")
]
EXPERIMENTS = [
    path for path in DOCUMENTS if not read_document(path).data.keys() & {"base", "grid", "cases", "links"}
]


def test_the_published_schema_is_current(capsys):
    assert main(["schema"]) == 0
    assert json.loads(capsys.readouterr().out) == SCHEMA, "run: make keys"
    VALIDATOR.check_schema(SCHEMA)


@pytest.mark.parametrize("path", [QUICKSTART, *EXPERIMENTS], ids=lambda path: path.name)
def test_the_schema_accepts_every_example_as_written_and_as_saved(path):
    VALIDATOR.validate(read_document(path).data)
    VALIDATOR.validate(as_data(load(path)))


@pytest.mark.parametrize(
    ("changes", "valid"),
    [
        ({"defense": "none", "faults": ["drop", {"kind": "delay", "by": "1ms"}]}, True),
        ({"defence": {"f": 2}, "nodes": {"1": {"attack": {"python": "a:b"}}}}, True),
        ({"discont": 0.9}, False),
        ({"discount": 1}, False),
        ({"world": {}}, False),
        ({"sampling": {"walk": 1, "sweeps": 1}}, False),
        ({"costs": {"spread": -1}}, False),
        ({"timing": {"deadline": -1}}, False),
        ({"nodes": {"1": {"attack": "splt"}}}, False),
        ({"nodes": {"1": {"attack": {"value": 1}}}}, False),
        ({"faults": ["kill"]}, False),
    ],
)
def test_the_schema_judges_as_the_loader_does(changes, valid):
    data = read_document(QUICKSTART).data | changes
    if "defense" in data:
        del data["defence"]
    assert VALIDATOR.is_valid(data) == valid
    if valid:
        load(data)
    else:
        with pytest.raises(ValueError, match=next(iter(changes))):
            load(data)


@pytest.mark.parametrize(
    ("given", "written"),
    [
        ([], "experiment.yaml"),
        (["new"], "new/experiment.yaml"),
        *(([name], name) for name in ("a.yml", "b/c.TOML", "d.json")),
    ],
)
def test_init_writes_the_quickstart_and_never_overwrites(tmp_path, monkeypatch, capsys, given, written):
    monkeypatch.chdir(tmp_path)
    assert main(["init", *given, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["file"] == written
    assert load(written) == load(QUICKSTART)
    VALIDATOR.validate(read_document(Path(written)).data)
    Path(written).write_text("mine")
    assert main(["init", *given]) == 2
    assert "exists" in capsys.readouterr().err
    assert Path(written).read_text() == "mine"


def test_the_starting_files_suggestions_are_valid(tmp_path):
    main(["init", str(tmp_path)])
    suggestions = re.findall(r"(?m)^#   (\w+: .*)", (tmp_path / "experiment.yaml").read_text("utf-8"))
    assert len(suggestions) > 5
    for line in suggestions:
        load(QUICKSTART, yaml.safe_load(line))


def test_the_reference_names_every_limit():
    rows = REFERENCE.partition("## Limits")[2].count("\n| ") - 1
    assert rows == sum(name.isupper() for name in vars(limits))


@pytest.mark.parametrize("page", ["experiment-file.md", "worlds.md"])
def test_the_manuals_examples_load(page):
    blocks = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"))
    assert blocks
    for block in blocks:
        load(QUICKSTART, yaml.safe_load(block))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pump.yaml", "queue.toml", "blackjack.json"])
def test_the_examples_of_own_worlds_pass(tmp_path, name):
    assert simulate(ROOT / "configs/own-world" / name, out=tmp_path / "run", report=False).verdict == "pass"
