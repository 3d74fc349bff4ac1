"""`rqd deploy`."""

import argparse
import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rqd_controller.cli.common import Commands, add_command, add_settings, experiment_from, print_json

if TYPE_CHECKING:
    from rqd_controller.deploy.deployment import Deployment

_TARGETS = {
    "compose": ("compose", "Write a Docker Compose project with one container per daemon."),
    "kubernetes": ("kubernetes", "Write Kubernetes manifests with one workload per daemon."),
    "systemd": ("systemd", "Write a folder per host, with its bundle, a systemd unit and an installer."),
    "bundles": ("manual", "Write only the bundles, for daemons that you start yourself."),
}
"""For each target, its module in `deploy/` and its help."""


def add_commands(commands: Commands) -> None:
    summary = "Write each daemon's bundle, and what starts it in a container or on a board."
    deploy = commands.add_parser("deploy", help=summary, description=summary)
    targets = deploy.add_subparsers(title="targets", metavar="TARGET", required=True)
    for target, (_, description) in _TARGETS.items():
        parser = add_command(targets, target, _deploy, description)
        parser.add_argument(
            "file", nargs="?", metavar="FILE", help="the experiment; by default the quickstart"
        )
        parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
        add_settings(parser)
        parser.set_defaults(target=target)
        if target == "compose":
            parser.add_argument(
                "--metrics", action="store_true", help="publish each daemon's metrics on 127.0.0.1"
            )
        if target == "kubernetes":
            parser.add_argument("--image", metavar="NAME", help="the name under which the image is pulled")
            parser.add_argument(
                "--node-image", metavar="NAME", help="the same for the nodes' small image; by default --image"
            )


def _deploy(arguments: argparse.Namespace) -> int:
    from rqd_controller.checks.preflight import warnings

    module = import_module(f"rqd_controller.deploy.{_TARGETS[arguments.target][0]}")
    options = {key: getattr(arguments, key) for key in ("image", "node_image", "metrics") if key in arguments}
    deployment: Deployment = module.write(experiment_from(arguments), arguments.out, **options)
    notes = [*warnings(deployment.plan), *deployment.notes]
    for note in notes:
        print(f"rqd: {note}", file=sys.stderr)
    if arguments.json:
        print_json(_as_data(arguments.target, deployment, notes))
    else:
        _show(deployment)
    return 0


def _as_data(target: str, deployment: "Deployment", notes: list[str]) -> dict[str, Any]:
    return {
        "version": 1,
        "target": target,
        "folder": str(deployment.folder),
        "run": deployment.plan.params.run,
        "controller": str(deployment.controller),
        "nodes": {name: str(path) for name, path in deployment.nodes.items()},
        "steps": [{"purpose": step.purpose, "command": step.command} for step in deployment.steps],
        "notes": notes,
    }


def _show(deployment: "Deployment") -> None:
    from rqd_controller.files.wording import counted

    print(f"Wrote a controller and {counted(len(deployment.nodes), 'node')} to {deployment.folder}.")
    print("The folder holds secret keys. Its .gitignore keeps it out of git.")
    for step in deployment.steps:
        print(f"\n{step.purpose}:\n  {step.command}")
