"""Attacks on values that hear the honest ones first, and stay close enough to pass for them."""

from typing import Literal

import numpy as np
from pydantic import Field

from rqd_node.attacks.base import BuiltInAttack, Told, View


class _Listening(BuiltInAttack):
    @property
    def listens(self) -> bool:
        return True


class Edge(_Listening):
    """Sits at the highest, or the lowest, honest value."""

    kind: Literal["edge"] = "edge"
    side: Literal["high", "low"] = "high"

    def tell(self, view: View, neighbour: str) -> Told:
        extreme: Told = view._known.max(axis=0) if self.side == "high" else view._known.min(axis=0)
        return extreme


class Alie(_Listening):
    """ "A little is enough": the honest mean plus `z` deviations."""

    kind: Literal["alie"] = "alie"
    z: float = 1.5

    def tell(self, view: View, neighbour: str) -> Told:
        variance = np.add.accumulate(np.square(view._known - view._mean))[-1] / len(view._known)
        told: Told = view._mean + self.z * np.sqrt(variance)
        return told


class Dissensus(_Listening):
    """Pushes each victim away from its honest neighbours. At `strength` 1 it cancels their pull."""

    kind: Literal["dissensus"] = "dissensus"
    strength: float = Field(1.0, gt=0)

    def tell(self, view: View, neighbour: str) -> Told:
        victim = view.honest.get(neighbour, view._mean)
        others = [name for name in view.hears.get(neighbour, view.honest) if name in view.honest]
        return victim - self.strength * sum(view.honest[name] - victim for name in others)
