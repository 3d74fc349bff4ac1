"""Each neighbour's pull is bounded."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats, Ints
from rqd_node.defences.base import BuiltInDefence, sum_rows


class Clip(BuiltInDefence):
    """Cuts each gap between a neighbour's value and the node's own down to `radius`."""

    since_version_1: ClassVar = True

    kind: Literal["clip"] = "clip"
    radius: float = Field(0.1, gt=0, description="The largest gap that counts in full, in units of cost.")

    def pull(self, own: Floats, heard: Floats) -> Floats:
        return sum_rows(np.clip(heard - own, -self.radius, self.radius))

    def overruled(self, own: Floats, heard: Floats) -> Ints:
        counts: Ints = (np.abs(heard - own) > self.radius).sum(axis=1)
        return counts
