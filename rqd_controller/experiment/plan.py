"""The plan: an experiment with every default, name and moment worked out."""

from bisect import bisect_right
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from rqd_controller.controller.config import ControllerConfig
from rqd_controller.experiment.spans import ALWAYS, Spans, spans_of, within
from rqd_controller.worlds.model import Dynamics, World
from rqd_node.arrays import Floats
from rqd_node.config import NodeConfig, Rule, RunParams
from rqd_node.learning.agent import State
from rqd_node.model import Model

Edge = tuple[str, str]
"""A sender and a receiver."""


class Event(Model):
    """A fault or swap, as the report's timeline shows it."""

    kind: str
    label: str
    start: int
    until: int | None = None


@dataclass(frozen=True)
class Baselines:
    """The judge's lone learners at the end of the run that is continued. A table has the shape (pairs,)."""

    centralised: Floats
    isolated: dict[str, Floats]
    """By node, for those that were regular and alive at the end."""
    since: int
    """The position, counted from the start of the first run, from which the learners have run unbroken."""
    memories: tuple[NDArray[Any], ...] = ()
    """For a learner with a memory: that of the centralised one, and then that of each of `isolated`."""


@dataclass(frozen=True)
class Plan:
    """All that decides a run. The planner makes it, each daemon gets a part, and the judge reads all of it.

    A plan needs none of the experiment's files, and nothing changes it. Its moments are positions: counts of
    the sweeps or steps done, from 0.
    """

    world: World
    """The world, for a table. With features it only names the rows and columns of a node's array."""
    controller: ControllerConfig
    """The controller's part."""
    nodes: dict[str, NodeConfig]
    """Each node's part, by name, in the graph's order."""
    costs: dict[str, Floats]
    """Each node's mean costs at the start, in the shape `params.cost_shape`."""
    initial: dict[str, Floats]
    """Each node's starting table: shape (states, actions)."""
    foreign: tuple[str, ...]
    """The nodes that another program plays."""
    events: tuple[Event, ...]
    """The scripted faults and swaps, in the order in which they start."""
    expect: dict[str, float]
    """The limits that join the verdict, by figure."""
    notes: tuple[str, ...]
    """What the readers of the experiment's files assumed, which the user should hear about."""
    extras: dict[str, dict[str, NDArray[Any]]] = field(default_factory=dict)
    """By node, further arrays of its bundle: `later_costs`, and the state that it carries over from a run."""
    caveats: tuple[str, ...] = ()
    """Where the plan is not what the experiment seems to ask for. The verdict repeats these sentences."""
    inherited_caveats: tuple[str, ...] = ()
    """What was wrong with the runs that this one continues. Each later run inherits these sentences too."""
    baselines: Baselines | None = None
    """Where the centralised and the isolated learners start, if not from the nodes' starting tables."""
    walked: Dynamics | None = None
    """In a run with features, the table of the world that the controller walks through, if it has one."""

    @property
    def dynamics(self) -> Dynamics | None:
        """The table from which the controller draws its steps. None if it must take them for real."""
        return self.world.dynamics or self.walked

    def cost_tables(self, name: str) -> Floats:
        """A node's mean costs: shape (states, actions), or (1 + changes, states, actions) if they change."""
        later = self.extras.get(name, {}).get("later_costs")
        return self.costs[name] if later is None else np.concatenate([self.costs[name][None], later])

    def own_experience(self, name: str) -> Hashable:
        """All that decides, beside the steps, what a node without a sensor would learn by itself."""
        config = self.nodes[name]
        tables = self.cost_tables(name).tobytes(), self.initial[name].tobytes()
        return tables, config.seed, config.noise, config.estimate, config.window, config.cost_changes

    def costs_at(self, name: str, position: int) -> Floats:
        """A node's mean costs for the step at `position`: shape (states, actions)."""
        changes = bisect_right(self.nodes[name].cost_changes, position)
        return self.extras[name]["later_costs"][changes - 1] if changes else self.costs[name]

    def state(self, name: str) -> State:
        """The arrays that a node's agent starts from."""
        carried = {key: array for key, array in self.extras.get(name, {}).items() if key != "later_costs"}
        return carried | {"table": self.initial[name]}

    @property
    def params(self) -> RunParams:
        return self.controller.params

    @property
    def end(self) -> int:
        """The position at which the run is meant to end: its length, or that of a scripted `stop`."""
        return self.params.length if self.controller.stop_at is None else self.controller.stop_at

    @property
    def baselines_since(self) -> int:
        """The position, counted from the start of the first run, at which the baselines started."""
        return self.baselines.since if self.baselines else self.params.before

    @property
    def rule(self) -> Rule:
        return next(iter(self.nodes.values())).rule

    @property
    def unit(self) -> Literal["sweeps", "steps"]:
        return "sweeps" if self.params.sampling == "sweeps" else "steps"

    @property
    def rewired_at(self) -> list[int]:
        """The positions at which the network's nodes or links change, in order."""
        return sorted({rewiring.at for config in self.nodes.values() for rewiring in config.rewirings})

    def senders_at(self, position: int) -> list[dict[str, tuple[str, ...]]]:
        """For each graph of the schedule: the nodes that are present at a position, and whom each hears."""
        present = {
            name: each.schedule_at(position) for name, each in self.nodes.items() if each.is_present(position)
        }
        count = len(next(iter(self.nodes.values())).neighbours)
        return [{name: own[index].in_neighbours for name, own in present.items()} for index in range(count)]

    @property
    def graphs(self) -> list[list[Edge]]:
        """The (sender, receiver) edges of each graph of the schedule, at the start and after each change."""
        return [
            [(sender, name) for name, senders in graph.items() for sender in senders]
            for position in sorted({0, *self.rewired_at})
            for graph in self.senders_at(position)
        ]

    @cached_property
    def lying(self) -> dict[str, Spans]:
        """When each node lies, of those that ever do. A foreign node counts as lying throughout."""
        lying: dict[str, Spans] = {}
        for name, config in self.nodes.items():
            if name in self.foreign:
                lying[name] = ALWAYS
            elif config.attacks:
                lying[name] = spans_of((turn.at, bool(turn.attack)) for turn in config.attacks)
        return lying

    @property
    def liars(self) -> list[str]:
        return list(self.lying)

    @property
    def final_liars(self) -> set[str]:
        """The nodes that lie during the run's last step."""
        return {name for name, spans in self.lying.items() if within(spans, max(self.end - 1, 0))}

    @property
    def survivors(self) -> list[str]:
        """The nodes that are meant to be regular, alive and in the network at the end."""
        liars = self.final_liars
        return [
            name
            for name, config in self.nodes.items()
            if name not in liars
            and config.is_present(max(self.end - 1, 0))
            and not any(fault.seconds is None and fault.at < self.end for fault in config.process_faults)
        ]
