"""Finding a user's code from a reference such as `pkg.mod:make`."""

import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rqd_node.errors import InputError


def find(reference: str, folder: Path | None = None) -> Callable[..., Any]:
    """Import the factory that `reference` names, looking in `folder` first."""
    module_name, colon, attribute = reference.partition(":")
    if not (module_name and colon and attribute):
        raise InputError(f'"{reference}" does not name a function. Write it as "package.module:function".')
    if folder is not None:
        _prefer(folder, module_name.partition(".")[0])
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        raise InputError(
            f'cannot import "{module_name}" ({type(error).__name__}: {error}). '
            "Put it beside the experiment file, or install it."
        ) from error
    factory = getattr(module, attribute, None)
    if not callable(factory):
        raise InputError(f'"{module_name}" has no function "{attribute}". Define it, or correct the name.')
    found: Callable[..., Any] = factory
    return found


def make(reference: str, options: Mapping[str, Any], folder: Path | None = None) -> Any:
    """Call the factory that `reference` names, with `options` as keyword arguments."""
    factory = find(reference, folder)
    try:
        return factory(**options)
    except (Exception, SystemExit) as error:
        raise InputError(
            f'"{reference}" raised {type(error).__name__}: {error}. Mend it, or correct its options.'
        ) from error


def local_source(reference: str, folder: Path) -> Path | None:
    """The module or package that holds the reference's code, if it is in `folder` or its `code`."""
    top = reference.partition(":")[0].partition(".")[0]
    places = (home / name for home in (folder / "code", folder) for name in (f"{top}.py", top))
    return next((path for path in places if top and path.exists()), None)


_folders: dict[str, Path] = {}


def _prefer(folder: Path, top: str) -> None:
    if (source := local_source(top, folder)) is None:
        return
    folder = source.parent
    # Two experiments in one process may each have a module of this name.
    if _folders.get(top, folder) != folder:
        for name in [name for name in sys.modules if name.partition(".")[0] == top]:
            del sys.modules[name]
    _folders[top] = folder
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()
