"""The experiment file, format version 1."""

from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import AliasChoices, Field, PrivateAttr, model_validator

from rqd_controller.experiment.faults import FaultSpec
from rqd_controller.experiment.origin import Origin
from rqd_controller.experiment.values import Address, Duration, Moment, Name, Table, seconds
from rqd_node.attacks import AttackSpec
from rqd_node.defences import DefenceSpec
from rqd_node.defences.trim import Trim
from rqd_node.model import Model


def _only_one(model: Model, *keys: str, required: bool = True) -> None:
    given = [key for key in keys if getattr(model, key) is not None]
    if len(given) > 1:
        raise ValueError(f"`{given[0]}` and `{given[1]}` exclude each other. Keep one.")
    if required and not given:
        raise ValueError(f"give one of {', '.join(f'`{key}`' for key in keys)}.")


class RandomWorld(Model):
    states: int = Field(ge=1)
    actions: int = Field(ge=1)
    successors: int = Field(5, ge=1, description="How many next states each pair can lead to, at most.")


class WorldSpec(Model):
    gymnasium: str | None = None
    random: RandomWorld | None = None
    file: str | None = None
    python: str | None = None
    plant: str | None = None
    options: dict[str, Any] = {}
    axes: list[Literal["state", "action", "next_state"]] | None = None
    states: int | list[Name] | None = Field(None, description="A plant's states: their count or names.")
    actions: int | list[Name] | None = Field(None, description="A plant's actions: their count or names.")
    pace: Duration | None = Field(None, description="The time from one step of a plant to the next.")
    returns: list[Literal["P", "cost", "reward", "terminated", "start"]] | None = None
    start: Name | dict[Name, float] | None = None
    horizon: int | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        _only_one(self, "gymnasium", "random", "file", "python", "plant")
        return self


class RobustGraph(Model):
    nodes: int = Field(ge=1)
    r: int = Field(ge=1)


class GraphSpec(Model):
    complete: int | None = Field(None, ge=1)
    edges: list[tuple[Name, Name]] | None = None
    file: str | None = None
    robust: RobustGraph | None = None
    networkx: str | None = None
    schedule: list["GraphSpec"] | None = Field(None, min_length=1)
    directed: bool | None = None
    options: dict[str, Any] = {}
    every: Moment | None = Field(None, description="How long each graph of a schedule lasts.")

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        _only_one(self, "complete", "edges", "file", "robust", "networkx", "schedule")
        if (self.schedule is None) != (self.every is None):
            raise ValueError("`schedule` and `every` go together. Give both, or neither.")
        return self


class Sampling(Model):
    sweeps: int | None = Field(None, ge=1)
    walk: int | str | None = Field(None, description="A number of steps or, with a pace, a time such as 8h.")
    walkers: int = Field(1, ge=1, description="How many trajectories a walk interleaves.")
    block: int | None = Field(None, ge=1, description="The most sweeps or steps in one block.")

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        _only_one(self, "sweeps", "walk")
        if self.walk is not None and seconds(self.walk) <= 0:
            raise ValueError("a walk needs at least one step.")
        if self.sweeps is not None and self.walkers > 1:
            raise ValueError("`walkers` is for a `walk`. Remove it, or sample by `walk`.")
        return self


class Costs(Model):
    kinds: ClassVar = ("table", "file", "sensor")

    spread: float = Field(
        0.0, ge=0, description="Each pair's mean cost is off by a fixed amount within ±this."
    )
    noise: float = Field(0.0, ge=0, description="The deviation of each cost that is paid.")
    estimate: Literal["sample", "mean"] = "sample"
    table: Table | None = Field(None, description="Mean costs, states by actions, in place of the world's.")
    file: str | None = None
    sensor: str | None = Field(None, description='"package.module:make", which returns a Sensor.')
    options: dict[str, Any] = Field({}, description="Keyword arguments for the sensor's factory.")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        _only_one(self, "table", "file", "sensor", required=False)
        return self


class UniformTable(Model):
    uniform: tuple[float, float]


Initial = float | Table | UniformTable


class StepSize(Model):
    consensus: float | None = Field(
        None, ge=0, description="b; by default 1/(d+2) for the largest in-degree d."
    )
    innovation: float | None = Field(None, gt=0, description="a_0; with the same default.")


class Host(Model):
    """Where and how a daemon is deployed. `rqd run` stays on loopback."""

    address: Address | None = Field(None, description="What peers dial.")
    bind: Address | None = Field(None, description="What the daemon listens on, if that differs.")
    metrics: Address | None = Field(None, description="Where to serve Prometheus metrics.")
    cpus: float | None = Field(None, gt=0)
    memory: str | None = Field(None, description="A limit such as 64MB.")
    files: list[str] = Field([], description="Files and folders that its sensor or plant needs.")
    requires: list[str] = Field([], description="Python packages that its sensor or plant needs.")
    devices: list[str] = Field([], description="Devices that its sensor or plant opens.")


class NodeEntry(Host):
    costs: Costs | None = None
    initial: Initial | None = None
    attack: AttackSpec | None = None
    swappable: bool = Field(False, description="Obey `rqd swap`.")
    foreign: bool = Field(False, description="Another program plays this node, and it is not trusted.")


class Timing(Model):
    mode: Literal["patient", "wary"] | None = None
    deadline: Duration = Field(2.0, gt=0, description="The longest wait for a live peer.")
    pace: Duration = Field(0.0, description="The least time per sweep or step.")
    start: Duration | None = Field(None, description="How long the first round waits for everyone.")
    finish: Duration = Field(30.0, description="How long the controller waits for results at the end.")
    checkpoint: Duration | None = Field(None, description="The time between checkpoints.")


class Record(Model):
    snapshots: int = Field(40, ge=1, le=1000, description="How often in a run each table is recorded.")
    frames: bool = Field(False, description="Journal every value heard, so that any peer can be replayed.")
    readings: bool = Field(False, description="Let the judge have the sensors' readings.")


class Expect(Model):
    """Upper limits that join the verdict."""

    policy_loss: float | None = Field(None, ge=0)
    disagreement: float | None = Field(None, ge=0)
    q_error: float | None = Field(None, ge=0)
    v_error: float | None = Field(None, ge=0)


class Experiment(Model):
    version: Literal[1] = 1
    seed: int = Field(1, ge=0)
    world: WorldSpec
    discount: float = Field(0.95, gt=0, lt=1)
    sampling: Sampling
    graph: GraphSpec
    defence: DefenceSpec = Field(Trim(), validation_alias=AliasChoices("defence", "defense"))
    costs: Costs = Costs()
    initial: Initial = 0.0
    step_size: StepSize = StepSize()
    controller: Host = Host()
    nodes: dict[Name, NodeEntry] = {}
    faults: list[FaultSpec] = []
    timing: Timing = Timing()
    record: Record = Record()
    expect: Expect = Expect()

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @property
    def folder(self) -> Path:
        """What the experiment's paths are relative to."""
        return self._origin.folder

    def costs_of(self, node: str) -> Costs:
        """The experiment's `costs`, with the keys that the node gives in their place."""
        own = self.nodes[node].costs if node in self.nodes else None
        if own is None:
            return self.costs
        changes = {key: getattr(own, key) for key in own.model_fields_set}
        if changes.keys() & set(Costs.kinds):
            changes = dict.fromkeys(Costs.kinds) | {"options": {}} | changes
        return self.costs.model_copy(update=changes)
