"""What `check` found. docs/check.md describes each key."""

from dataclasses import dataclass, fields
from typing import Any, TypedDict

VERSION = 1


class Bounds(TypedDict):
    at_least: int
    at_most: int


class GraphFindings(TypedDict):
    edges: int
    directed: bool
    rooted: bool
    robustness: Bounds
    witness: list[list[str]] | None
    mend: list[list[str]] | None


class StepFindings(TypedDict):
    consensus: float
    innovation: float
    in_degree: int
    met: bool


class LimitFindings(TypedDict):
    width: float
    start_low: float
    start_high: float


@dataclass(frozen=True, repr=False)
class Check:
    """Each key of `rqd check --json` reads as `found.R` or `found["R"]`, and `str` gives the plain words."""

    guaranteed: bool
    reasons: list[str]
    nodes: int
    edges: int
    robustness: Bounds
    bears: int | None
    rooted: bool
    graphs: list[GraphFindings]
    f: int | None
    liars: list[str]
    f_local: bool
    step_size: StepFindings
    R: float | None
    R_at_most: float | None
    envelope_limit: LimitFindings | None
    states: int
    certified: dict[str, str]
    unreachable: list[str]
    advice: list[str]
    notes: list[str]

    @property
    def summary(self) -> dict[str, Any]:
        return {"version": VERSION} | {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, key: str) -> Any:
        return self.summary[key]

    def __repr__(self) -> str:
        return f"<Check guaranteed={self.guaranteed}, robustness={self.robustness}, R={self.R}>"

    def __str__(self) -> str:
        from rqd_controller.checking.telling import in_words

        return in_words(self)
