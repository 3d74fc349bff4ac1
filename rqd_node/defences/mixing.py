"""Nearest-neighbour mixing: each row becomes the mean of its nearest, and a trimmed mean of those counts."""

from typing import Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats
from rqd_node.defences.base import FAR, BuiltInDefence, squared_lengths, sum_rows


class Mixing(BuiltInDefence):
    """Replaces each node's values by the mean of those nearest to them, and then trims."""

    kind: Literal["mixing"] = "mixing"
    f: int = Field(1, ge=0, description="How many rows each mean leaves out, and how many are trimmed.")

    def pull(self, own: Floats, heard: Floats) -> Floats:
        # The node's own values are the first row, and all rows are measured from them.
        rows = np.clip(np.concatenate([own[None], heard]) - own, -FAR, FAR)
        nearest = max(len(rows) - self.f, 1)
        mixed = np.empty(rows.shape)
        for place, row in enumerate(rows):
            by_distance = squared_lengths(rows - row).argsort(axis=0, kind="stable")
            is_near = by_distance.argsort(axis=0) < nearest
            mixed[place] = sum_rows(np.where(is_near[:, None], rows, 0)) / nearest
        cut = min(self.f, len(heard) // 2)
        kept = np.sort(mixed, axis=0)[cut : len(rows) - cut]
        return sum_rows(kept) * (len(heard) / len(kept))
