"""Each neighbour's pull is bounded."""

from typing import Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats, Ints
from rqd_node.defences.base import BuiltInDefence


class Clip(BuiltInDefence):
    kind: Literal["clip"] = "clip"
    radius: float = Field(0.1, gt=0, description="The largest gap that counts in full, in units of cost.")

    def pull(self, own: Floats, heard: Floats) -> Floats:
        pull: Floats = np.add.accumulate(np.clip(heard - own, -self.radius, self.radius))[-1]
        return pull

    def overruled(self, own: Floats, heard: Floats) -> Ints:
        counts: Ints = (np.abs(heard - own) > self.radius).sum(axis=1)
        return counts
