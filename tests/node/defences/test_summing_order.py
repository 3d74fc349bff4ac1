"""Stored runs replay only while rows, and the squares of a wide round, are added in the same order."""

from functools import reduce
from operator import add

import numpy as np
import pytest

from rqd_node.defences.base import squared_lengths, sum_rows


def folded_sum(numbers):
    """While there are 258 numbers or more, add the last half to the first. Then add from left to right."""
    while len(numbers) >= 258:
        half = len(numbers) // 2
        numbers = [*map(add, numbers[:half], numbers[-half:]), *numbers[half:-half]]
    return reduce(add, numbers)


@pytest.mark.parametrize("width", [257, 258, 259, 3000])
def test_squares_are_added_in_a_fixed_order(width):
    rows = np.random.default_rng(width).normal(size=(8, width))
    expected = [folded_sum((row * row).tolist()) for row in rows]
    assert squared_lengths(rows).tolist() == expected


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "shape", [(6, 1), (6, 200), (300, 1), (300, 15), (300, 16), (20, 4, 4), (9000, 17), (17, 9000)]
)
def test_rows_are_added_from_the_first_to_the_last(shape, order):
    random = np.random.default_rng(shape)
    rows = random.normal(size=shape) * 10.0 ** random.integers(-8, 8, shape)
    assert sum_rows(np.asarray(rows, order=order)).tolist() == reduce(add, rows).tolist()


def test_a_sum_of_negative_zeros_keeps_its_sign_in_a_batch_too():
    assert np.signbit(sum_rows(np.full((20, 20), -0.0))).all()
