"""Attacks on the protocol. These are their settings; `protocol/tampering.py` carries them out."""

from typing import Literal

from pydantic import Field

from rqd_node.attacks.base import BuiltInAttack, Told, View


class _OnTiming(BuiltInAttack):
    @property
    def attacks_timing(self) -> bool:
        return True


class Silent(_OnTiming):
    """Joins the run, and then says nothing to its neighbours."""

    kind: Literal["silent"] = "silent"

    def tell(self, view: View, neighbour: str) -> Told:
        return None


class Slow(_OnTiming):
    """Holds back each frame, and each report to the controller, for `share` of the deadline."""

    kind: Literal["slow"] = "slow"
    share: float = Field(0.9, gt=0, description="The delay, as a share of the deadline.")


class Flood(_OnTiming):
    """Repeats its newest frame to each neighbour, `rate` times a second."""

    kind: Literal["flood"] = "flood"
    rate: float = Field(2000, gt=0, le=1e6, description="Frames per second to each neighbour.")


class Garbage(BuiltInAttack):
    """Sends, in turn, NaN, infinities, ±1e308, wrong sizes, old and far-future rounds, and stray bytes."""

    kind: Literal["garbage"] = "garbage"

    def tell(self, view: View, neighbour: str) -> Told:
        values = [float("nan"), float("inf"), float("-inf"), 1e308, -1e308]
        return values[(view.round + view.neighbours.index(neighbour)) % len(values)]


class Impostor(BuiltInAttack):
    """Says `value` twice in each round: once more on a second connection, under another node's name."""

    kind: Literal["impostor"] = "impostor"
    value: float = Field(1e6, description="The number that it says.")

    def tell(self, view: View, neighbour: str) -> Told:
        return self.value
