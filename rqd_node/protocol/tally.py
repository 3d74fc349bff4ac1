"""What a node counts. Checkpoints carry it across restarts, and snapshots to the judge."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass
class Tally:
    due: Counter[str] = field(default_factory=Counter)
    """By neighbour: the rounds in which it should have been heard."""
    missed: Counter[str] = field(default_factory=Counter)
    sampled: Counter[str] = field(default_factory=Counter)
    """By neighbour: the values at which the defence was watched."""
    trimmed: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    """By reason."""
    readings_replaced: Counter[str] = field(default_factory=Counter)
    rounds_alone: int = 0
    waited: float = 0.0

    def as_data(self) -> dict[str, Any]:
        return {key: dict(value) if isinstance(value, dict) else value for key, value in vars(self).items()}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Raises KeyError, TypeError, ValueError or OverflowError for what `as_data` did not write."""
        tally = cls(rounds_alone=_count(data["rounds_alone"]), waited=float(data["waited"]))
        for key, counter in vars(tally).items():
            if isinstance(counter, Counter):
                counter.update({str(name): _count(count) for name, count in dict(data[key]).items()})
        return tally


def _count(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 2**63:
        raise ValueError
    return value
