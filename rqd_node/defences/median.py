"""Every neighbour counts as if it had said the median."""

from typing import Literal

import numpy as np

from rqd_node.arrays import Floats
from rqd_node.defences.base import BuiltInDefence


class Median(BuiltInDefence):
    """The median is over the node's own value and those heard, so it is honest while liars are a minority."""

    kind: Literal["median"] = "median"

    def pull(self, own: Floats, heard: Floats) -> Floats:
        ranked = np.sort(np.vstack([own, heard]), axis=0)
        middle = ranked[len(heard) // 2] / 2 + ranked[(len(heard) + 1) // 2] / 2
        pull: Floats = len(heard) * (middle - own)
        return pull
