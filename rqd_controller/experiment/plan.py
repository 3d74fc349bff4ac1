"""The plan: an experiment with every default, name and moment worked out."""

from dataclasses import dataclass
from typing import Literal

from rqd_controller.broadcast.course import Course
from rqd_controller.worlds.model import World
from rqd_node.arrays import Floats
from rqd_node.brief import Brief, Rule, Terms
from rqd_node.model import Model

Edge = tuple[str, str]


class Event(Model):
    """A scripted fault or swap, for a reader."""

    kind: str
    label: str
    start: int
    until: int | None = None


@dataclass(frozen=True)
class Plan:
    world: World
    course: Course
    """The controller's part."""
    briefs: dict[str, Brief]
    """Each node's part, by name, in the graph's order."""
    costs: dict[str, Floats]
    """Each node's mean costs, states by actions."""
    initial: dict[str, Floats]
    foreign: tuple[str, ...]
    events: tuple[Event, ...]
    expect: dict[str, float]
    notes: tuple[str, ...]
    """What the readers of the world and the graph did that the user should hear about."""

    @property
    def terms(self) -> Terms:
        return self.course.terms

    @property
    def rule(self) -> Rule:
        return next(iter(self.briefs.values())).rule

    @property
    def unit(self) -> Literal["sweeps", "steps"]:
        return "sweeps" if self.terms.sampling == "sweeps" else "steps"

    @property
    def graphs(self) -> list[list[Edge]]:
        """The (sender, hearer) edges of each graph of the schedule."""
        schedules = zip(*(brief.neighbours for brief in self.briefs.values()), strict=True)
        return [
            [(sender, name) for name, node in zip(self.briefs, graph, strict=True) for sender in node.hears]
            for graph in schedules
        ]

    @property
    def liars(self) -> list[str]:
        """The nodes that are foreign, or are planned to lie at some time."""
        return [name for name, brief in self.briefs.items() if brief.turns or name in self.foreign]

    @property
    def survivors(self) -> list[str]:
        """The nodes that are meant to be regular, and alive, at the end."""
        liars = set(self.liars)
        return [
            name
            for name, brief in self.briefs.items()
            if name not in liars and all(fault.seconds is not None for fault in brief.process_faults)
        ]
