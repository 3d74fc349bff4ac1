"""Axes that hold any run: zeros beside a million, a liar's 1e308, or no number at all.

matplotlib's own logarithmic scales drop zeros, overflow near the largest float, and are slow to label.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rqd_controller.report.text import number
from rqd_node.arrays import Floats

LARGEST, TINY = 1e308, 1e-100
WIDE = 200
"""The ratio between values from which a linear axis would hide the smaller ones."""
DECADES = 12
"""An axis of amounts spends no room on rounding errors further than this below its largest value."""


@dataclass(frozen=True)
class Scale:
    """Linear or, with a knee, linear up to ±knee and logarithmic beyond."""

    low: float
    high: float
    knee: float | None = None
    whole: bool = False

    @classmethod
    def of_counts(cls, high: float) -> Self:
        return cls(0, max(high, 1), whole=True)

    @classmethod
    def of_amounts(cls, *arrays: ArrayLike, decades: int = DECADES) -> Self:
        """For values that are never negative, such as errors."""
        values = _known(arrays)
        positive = values[values > TINY]
        if not len(positive):
            return cls(0, 1)
        least, most = float(positive.min()), float(positive.max())
        if most < 10.0**DECADES and most / WIDE < least:
            return cls(0, most)
        knee = _decade(max(least, min(most, 1e6) / 10.0**decades, TINY))
        return cls(knee if values.min() >= knee else 0, max(most, 10 * knee), knee)

    @classmethod
    def of_values(cls, *arrays: ArrayLike, usual: ArrayLike = ()) -> Self:
        """For values of either sign. Those in `usual` stay in sight, however far away the others lie."""
        values, inner = _known([*arrays, usual]), _known([usual])
        if not len(values):
            return cls(0, 1)
        low, high = float(values.min()), float(values.max())
        size, inner_size = max(-low, high), float(np.abs(inner).max(initial=0))
        if size > 10.0**DECADES or size / WIDE > inner_size > 0:
            return cls(min(low, 0), max(high, 0), _decade(max(inner_size, 1e-12)))
        room = 1 if size < TINY else 0 if high - low > 1e-4 * size else size / 20
        return cls(low - room, high + room)

    def __call__(self, values: ArrayLike) -> Floats:
        """Where the values lie along the axis."""
        bounded: Floats = np.clip(np.asarray(values, float), -LARGEST, LARGEST)
        if self.knee is None:
            return bounded
        size = np.abs(bounded)
        beyond = np.log10(np.maximum(size, self.knee)) - math.log10(self.knee)
        # The linear part grows with the axis, so that the label of 0 keeps its distance.
        linear = np.minimum(size, self.knee) / self.knee * max(1, self._decades / 6)
        places: Floats = np.sign(bounded) * (linear + beyond)
        return places

    @property
    def _decades(self) -> float:
        assert self.knee is not None
        return math.log10(max(-self.low, self.high, self.knee)) - math.log10(self.knee)

    @property
    def limits(self) -> tuple[float, float]:
        low, high = map(float, self([self.low, self.high]))
        margin = 0 if self.whole else (high - low) * 0.05 or 1
        return low - margin, high + margin

    def ticks(self, most: int = 5) -> dict[float, str]:
        """Labels by their place along the axis."""
        return {float(self(value)): text for value, text in self.labels(most).items()}

    def share(self, values: ArrayLike) -> Floats:
        """From 0 at the lowest value to 1 at the highest."""
        low, high = self([self.low, self.high])
        shares: Floats = (self(values) - low) / (high - low)
        return shares

    def labels(self, most: int) -> dict[float, str]:
        """Round values along the axis, and how they read."""
        values = self._linear_ticks(most) if self.knee is None else self._powers(self.knee, most)
        low, high = self.limits
        values = [value for value in values if low <= self(value) <= high]
        digits = next((n for n in range(3, 9) if all(_is_exact(value, n) for value in values)), 9)
        return {value: number(value, digits) for value in values}

    def _linear_ticks(self, most: int) -> list[float]:
        locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=self.whole)
        values: Any = locator.tick_values(self.low, self.high)
        return [0.0 if abs(value) < 1e-9 * (self.high - self.low) else float(value) for value in values]

    def _powers(self, knee: float, most: int) -> list[float]:
        both_sides = self.low < 0 < self.high
        step = max(1, math.ceil(self._decades / (max(most // 2, 1) if both_sides else most)))
        first = round(math.log10(knee))
        # A power just beyond the last value still lies in the margin: 982,000 gets the label 10⁶.
        sizes = [10.0**power for power in range(min(first + int(self._decades + 0.1), 308), first - 1, -step)]
        if both_sides and len(sizes) > most // 2:
            sizes.pop()
        return sorted([0.0, *sizes, *(-size for size in sizes)])


def _known(arrays: Any) -> Floats:
    values = np.concatenate([np.asarray(array, float).ravel() for array in arrays])
    known: Floats = np.clip(values[~np.isnan(values)], -LARGEST, LARGEST)
    return known


def _decade(value: float) -> float:
    return 10.0 ** min(math.floor(math.log10(value)), 306)


def _is_exact(value: float, digits: int) -> bool:
    return math.isclose(float(f"{value:.{digits}g}"), value, rel_tol=1e-10)
