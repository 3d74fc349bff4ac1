"""Wide rounds take faster paths, which must give what the plain definitions do."""

import numpy as np
import pytest

from rqd_node.defences.base import squared_lengths
from rqd_node.defences.guard import trimmed_with_range
from rqd_node.defences.trim import trimmed_pull


@pytest.mark.parametrize("pairs", [3, 3001])
@pytest.mark.parametrize(("rows", "f"), [(1, 1), (2, 3), (3, 0), (3, 2), (6, 1), (13, 1), (13, 2)])
def test_the_kept_range_is_that_of_sorting(rows, f, pairs):
    own, *heard = np.random.default_rng(rows).normal(size=(rows + 1, pairs, 2))
    trimmed, low, high = trimmed_with_range(own, heard := np.array(heard), f)
    ranked = np.sort([*(heard - own), *np.zeros((f + 1, pairs, 2))], axis=0)
    assert np.array_equal(low, ranked[f]) and np.array_equal(high, ranked[-1 - f])
    assert trimmed.tobytes() == trimmed_pull(own, heard, f).tobytes()


@pytest.mark.parametrize("f", [0, 1, 2, 3])
@pytest.mark.parametrize("rows", [1, 2, 4, 7, 13])
def test_an_entry_gets_the_same_bits_in_a_round_of_any_width(rows, f):
    random = np.random.default_rng([rows, f])
    # Few different digits give ties, and many different sizes make the order of a sum matter.
    values = random.integers(-3, 4, (rows + 1, 300)) * 10.0 ** random.choice(
        [-9, -1, 0, 7, 300], (rows + 1, 300)
    )
    own, heard = values[0], values[1:]
    wide = trimmed_pull(own, heard, f)
    for width in (1, 5):
        parts = [slice(first, first + width) for first in range(0, len(own), width)]
        narrow = np.concatenate([trimmed_pull(own[part], heard[:, part], f) for part in parts])
        assert narrow.tobytes() == wide.tobytes()


@pytest.mark.parametrize("pairs", [1, 257, 258, 3001])
def test_a_nodes_squared_lengths_do_not_depend_on_the_nodes_beside_it(pairs):
    rows = np.random.default_rng(pairs).normal(size=(4, pairs, 3))
    together = squared_lengths(rows.copy())
    assert together == pytest.approx((rows**2).sum(axis=1))
    assert np.array_equal(together[:, 1:2], squared_lengths(rows[..., 1:2].copy()))
