"""Clipping at a radius that the values heard decide."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from rqd_node.arrays import Floats, Ints
from rqd_node.defences.base import FAR, BuiltInDefence, squared_lengths, sum_rows


class AdaptiveClip(BuiltInDefence):
    """Cuts the largest gaps down to the size of a smaller one, so that no radius has to be chosen."""

    added: ClassVar = (*BuiltInDefence.added, "by")

    kind: Literal["adaptive-clip"] = "adaptive-clip"
    f: int = Field(1, ge=0, description="Gaps are cut off at the size of the (2f + 1)-th largest.")
    by: Literal["entry", "vector"] = Field(
        "entry", description="Clip each entry by itself, or each neighbour's whole vector by its length."
    )

    def _radius(self, sizes: Floats) -> Floats:
        """The (2f + 1)-th largest of `sizes` along its first axis, or 0 if there are not that many."""
        if len(sizes) <= 2 * self.f:
            return np.zeros(sizes.shape[1:])
        radius: Floats = np.sort(sizes, axis=0)[-1 - 2 * self.f]
        return radius

    def pull(self, own: Floats, heard: Floats) -> Floats:
        gaps = heard - own
        if self.by == "entry":
            radius = self._radius(np.abs(gaps))
            return sum_rows(np.clip(gaps, -radius, radius))
        gaps = np.clip(gaps, -FAR, FAR)
        lengths = np.sqrt(squared_lengths(gaps.copy()))
        radius = self._radius(lengths)
        scales = np.divide(radius, lengths, out=np.ones(lengths.shape), where=lengths > radius)
        return sum_rows(gaps * scales[:, None])

    def overruled(self, own: Floats, heard: Floats) -> Ints | None:
        if self.by == "vector":
            # A sample of the entries does not show which vectors were clipped.
            return None
        sizes = np.abs(heard - own)
        counts: Ints = (sizes > self._radius(sizes)).sum(axis=1)
        return counts
