"""All that a board runs. `load_policy` and the plug-in protocols are public; everything else is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rqd_node.attacks.base import Attack, View
    from rqd_node.defences.base import Defence
    from rqd_node.devices import Plant, Sensor
    from rqd_node.policy import load_policy

__all__ = ["Attack", "Defence", "Plant", "Sensor", "View", "load_policy"]

_HOMES = {
    "Attack": "attacks.base",
    "Defence": "defences.base",
    "Plant": "devices",
    "Sensor": "devices",
    "View": "attacks.base",
    "load_policy": "policy",
}


def __getattr__(name: str) -> Any:
    # Lazily, so that a daemon can set up numpy's threads before numpy is imported.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
