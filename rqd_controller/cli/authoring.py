"""`rqd init` and `rqd schema`."""

import argparse
import json
import shlex
from pathlib import Path

from rqd_controller.cli.common import Commands, add_command, print_json
from rqd_node.errors import InputError

_TEMPLATES = Path(__file__).parents[1] / "experiment" / "templates"


def add_commands(commands: Commands) -> None:
    init = add_command(commands, "init", _init, "Write a commented experiment to start from.")
    init.add_argument(
        "file",
        nargs="?",
        type=Path,
        default=Path(),
        metavar="FILE",
        help="a new .yaml, .toml or .json file, or a folder for experiment.yaml",
    )
    add_command(commands, "schema", _schema, "Print the experiment file's JSON Schema, for an editor.")


def _init(arguments: argparse.Namespace) -> int:
    path: Path = arguments.file
    if path.is_dir() or not (path.suffix or path.exists()):
        path /= "experiment.yaml"
    text = _template(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{path} exists, and is left as it is. Give another name: rqd init NAME.yaml"
        ) from None
    if arguments.json:
        print_json({"version": 1, "file": str(path)})
    else:
        print(f"Wrote {path}. Edit it, then: rqd run {shlex.quote(str(path))}")
    return 0


def _template(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix == ".json":
        from rqd_controller.files.documents import read_document

        return json.dumps(read_document(_TEMPLATES / "experiment.yaml").data, indent=2) + "\n"
    if suffix not in (".yaml", ".yml", ".toml"):
        raise InputError(
            f"{path}: an experiment is YAML, TOML or JSON. End its name in .yaml, .toml or .json."
        )
    return (_TEMPLATES / f"experiment{suffix.replace('yml', 'yaml')}").read_text("utf-8")


def _schema(arguments: argparse.Namespace) -> int:
    from rqd_controller.experiment.json_schema import json_schema

    print_json(json_schema())
    return 0
