"""The sensor, which a node reads as each step arrives."""

import random
from pathlib import Path

DEGREES = (8, 14, 20, 26, 32)  # at the middle of each state, from cold to hot


class Thermometer:
    """Reads `probe`, a file that holds millidegrees, as Linux has for a DS18B20. Without one, it pretends."""

    def __init__(self, likes: float = 20, probe: str | None = None) -> None:
        self._likes = likes
        self._probe = probe

    def read(self, state: int, action: int, next_state: int) -> float:
        """The crop's stress. An exception, as from a loose wire, counts as a failed reading."""
        return ((self.degrees(next_state) - self._likes) / 6) ** 2

    def degrees(self, state: int) -> float:
        if self._probe is None:
            return random.gauss(DEGREES[state], 0.5)
        return int(Path(self._probe).read_text()) / 1000
