"""Fills api.md and commands.md from the code. As Markdown, each only says where else to look."""

from collections.abc import Callable
from inspect import isclass

from sphinx.application import Sphinx

import rqd_controller
import rqd_node


def restructured(*lines: str) -> str:
    return "\n".join(["```{eval-rst}", *lines, "```", ""])


def api() -> str:
    parts = []
    for package in (rqd_controller, rqd_node):
        parts.append(f"## `{package.__name__}`\n")
        public = [getattr(package, name) for name in package.__all__]
        functions_first = sorted(public, key=isclass)
        parts += [entry(each) for each in functions_first]
    return "\n".join(parts)


def entry(public: Callable[..., object]) -> str:
    # Sphinx finds the docstrings of fields only in the module that defines the class.
    path = f"{public.__module__}.{public.__name__}"
    if not isclass(public):
        return restructured(f".. autofunction:: {path}")
    # Users make none of these classes themselves, so the empty brackets hide the constructor.
    directive = f".. autoclass:: {path}()"
    if path.startswith("rqd_controller."):
        # Some of their members are for rqd itself. The guides name those that are public.
        return restructured(directive)
    return restructured(directive, "   :members:", "   :undoc-members:")


def commands() -> str:
    return restructured(
        ".. argparse::",
        "   :module: rqd_controller.cli",
        "   :func: _parser",
        "   :prog: rqd",
        "   :nodefault:",
        "   :nodescription:",
    )


GENERATORS = {"api": api, "commands": commands}


def fill(app: Sphinx, page: str, source: list[str]) -> None:
    if page in GENERATORS:
        source[0] += "\n" + GENERATORS[page]()


def setup(app: Sphinx) -> None:
    app.connect("source-read", fill)
