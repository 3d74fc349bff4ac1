"""The iterative outlier scissor: drop the F neighbours that lie furthest out, one after another."""

from typing import Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats
from rqd_node.defences.base import FAR, BuiltInDefence, squared_lengths, sum_rows


class Scissor(BuiltInDefence):
    """Drops the neighbour that is furthest from the mean of those left, `f` times over."""

    kind: Literal["scissor"] = "scissor"
    f: int = Field(1, ge=0, description="How many neighbours are dropped in each round.")

    def pull(self, own: Floats, heard: Floats) -> Floats:
        # With an axis for nodes, also if there is only one.
        gaps = (heard - own).reshape(len(heard), len(own), -1)
        if gaps.min() < -FAR or gaps.max() > FAR:
            gaps = np.clip(gaps, -FAR, FAR)
        nodes = np.arange(gaps.shape[2])
        dropped = np.zeros((len(gaps), len(nodes)), bool)
        for done in range(min(self.f, len(gaps))):
            # The node itself is one of those left, with a gap of 0.
            mean = sum_rows(gaps) / (len(gaps) - done + 1)
            distances = squared_lengths(gaps - mean)
            furthest = np.where(dropped, -1, distances).argmax(axis=0)
            dropped[furthest, nodes] = True
            gaps[furthest, :, nodes] = 0
        return sum_rows(gaps).reshape(own.shape)
