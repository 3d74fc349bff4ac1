"""The experiment file, format version 1."""

from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import AliasChoices, Field, NonNegativeFloat, PrivateAttr, model_validator

from rqd_controller import limits
from rqd_controller.files.documents import Origin
from rqd_controller.schema.choice import Choice
from rqd_controller.schema.faults import FaultSpec
from rqd_controller.schema.features import FeaturesSpec
from rqd_controller.schema.graph import GraphSpec
from rqd_controller.schema.values import (
    Address,
    Cost,
    Device,
    Duration,
    File,
    Length,
    Name,
    Table,
)
from rqd_controller.schema.world import WorldSpec
from rqd_node.attacks import AttackSpec
from rqd_node.defences import DefenceSpec
from rqd_node.defences.trim import Trim
from rqd_node.errors import InputError, Key
from rqd_node.learner_config import LearnerSpec, QLearning
from rqd_node.model import Model


class Sampling(Choice):
    """How transitions are drawn, and how many."""

    kinds: ClassVar = {"sweeps": (), "walk": ("walkers", "greedy", "batch"), "passes": ("batch",)}

    sweeps: int | None = Field(
        None,
        ge=1,
        le=limits.STEPS,
        description="How often every state and action is visited. It needs a world with a table, and far "
        "fewer messages than a walk.",
    )
    walk: Length | None = Field(
        None, description="The steps of a trajectory with random actions or, with a pace, a time such as 8h."
    )
    passes: int | None = Field(
        None, ge=1, le=10**6, description="How often to go through a log; by default 1."
    )
    walkers: int = Field(1, ge=1, le=limits.PAIRS, description="How many trajectories a walk interleaves.")
    batch: int = Field(
        1, ge=1, le=limits.BATCH, description="With features or another learner, the steps in one round."
    )
    greedy: float = Field(0.0, ge=0, le=1, description="The share of steps that follow the nodes' votes.")
    block: int | None = Field(
        None, ge=1, description="The most sweeps or steps that the controller sends at once."
    )


class Costs(Choice):
    """What a node pays."""

    kinds: ClassVar = {"table": (), "file": (), "sensor": ("options",)}
    kind_required: ClassVar = False

    spread: float = Field(
        0.0,
        ge=0,
        le=limits.COST,
        description="Each node draws a fixed offset within ±this for each state and action.",
    )
    noise: float = Field(
        0.0, ge=0, le=limits.COST, description="The standard deviation of each cost that is paid."
    )
    estimate: Literal["sample", "mean"] = Field(
        "sample",
        description="Learn from the cost just paid, or from the pair's running mean. Use `mean` with noise.",
    )
    window: int | None = Field(
        None, ge=1, description="The mean forgets costs beyond about this many visits."
    )
    table: Table | None = Field(None, description="Mean costs, states by actions, in place of the world's.")
    file: File | None = Field(None, description="Mean costs from a CSV, .npz or .npy file.")
    sensor: Device | None = Field(
        None, description='`mqtt`, or "package.module:make", which returns a Sensor.'
    )
    options: dict[str, Any] = Field({}, description="Keyword arguments for the sensor's factory.")


class UniformTable(Model):
    """A starting table that each node draws for itself."""

    uniform: tuple[Cost, Cost] = Field(description="Each entry is drawn from [low, high].")

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.uniform[0] > self.uniform[1]:
            raise InputError("the range runs backwards. Put the lower end first.", ("uniform",))
        return self


Initial = Cost | Table | UniformTable


class Decay(Model):
    """start / (k + 1)^power, at the k-th visit to a pair."""

    start: float | None = Field(None, ge=0, description="By default 1/(d+2) for the largest in-degree d.")
    power: float | None = Field(None, ge=0, le=1, description="By default it decays as a plain number does.")


class FlooredDecay(Decay):
    """start / (k + 1)^power at the k-th visit to a pair, but at least `floor`."""

    floor: float = Field(
        0.0, ge=0, le=1, description="It never falls below this, so nodes follow drifting costs."
    )


class StepSize(Model):
    """The weights of the update."""

    consensus: NonNegativeFloat | Decay | None = Field(
        None,
        description="b, the weight of each neighbour that is kept; by default 1/(d+2) "
        "for the largest in-degree d.",
    )
    innovation: NonNegativeFloat | FlooredDecay | None = Field(
        None,
        description="a_0, the first weight of the node's own experience; by default 1/(d+2). It falls "
        "with each visit. With 0 the nodes only exchange their starting tables.",
    )


class Exchange(Model):
    """How much the nodes talk."""

    every: int = Field(1, ge=1, le=limits.STEPS, description="Exchange a pair at one visit in this many.")


class Liars(Choice):
    """Liars that are placed for you."""

    kinds: ClassVar = {"count": (), "share": ()}

    count: int | None = Field(None, ge=0, description="How many.")
    share: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="What share of all nodes, as in 10%. A note says if that rounds to nobody.",
    )
    place: Literal["random", "worst"] = Field(
        "random",
        description="Drawn from the seed, or where a greedy search finds that "
        "the most regular nodes hear them.",
    )
    attack: AttackSpec = Field(description="What each of them does.")
    f_local: bool = Field(
        True,
        description="Let no regular node hear more than F of them at one time. If no such places are "
        "found, the file is refused.",
    )
    f: int | None = Field(
        None, ge=1, description="The F of `f_local`; by default the defence's, and at least 1."
    )


class Host(Model):
    """Where and how a daemon is deployed. `rqd run` stays on loopback."""

    address: Address | None = Field(None, description='What peers dial, such as "pi-2.local:7000".')
    bind: Address | None = Field(None, description="What the daemon listens on, if that differs.")
    metrics: Address | None = Field(None, description="The address at which it serves Prometheus metrics.")
    cpus: float | None = Field(
        None, gt=0, le=limits.PROCESSES, description="A limit on its processor time, in cores."
    )
    memory: str | None = Field(None, description="A limit such as 64MB.")
    files: list[str] = Field([], description="Files and folders that its sensor or plant needs.")
    requires: list[str] = Field([], description="Python packages that its sensor or plant needs.")
    devices: list[str] = Field([], description="Devices that its sensor or plant opens.")


class NodeEntry(Host):
    """What differs for one node."""

    costs: Costs | None = Field(None, description="The keys of `costs` that differ for this node.")
    initial: Initial | None = Field(None, description="Its starting table.")
    attack: AttackSpec | None = Field(None, description="Makes the node Byzantine.")
    swappable: bool = Field(False, description="Obey `rqd swap`.")
    inbound: bool = Field(
        True, description="If false, nobody can dial it, and it hears through the controller."
    )
    foreign: bool = Field(False, description="Another program plays this node, and it is not trusted.")


class Timing(Model):
    """How long daemons wait."""

    mode: Literal["patient", "wary"] | None = Field(
        None,
        description="`patient` waits for every live peer until the deadline. `wary` also gives each a "
        "wait budget, so that a slow liar cannot set the pace. The default is `wary` in a "
        "deployment or under an attack on timing, and otherwise `patient`.",
    )
    deadline: Duration = Field(2.0, gt=0, description="The longest wait for a live peer in one round.")
    pace: Duration = Field(0.0, description="The least time per sweep or step.")
    start: Duration | None = Field(
        None,
        description="How long the first round waits for everyone. The default is 60 s plus 1 s for each "
        "node, or 300 s in a deployment.",
    )
    finish: Duration = Field(
        30.0,
        description="How long the controller waits for results at the end. The `restart_after` and "
        "`resume_after` of all faults are added.",
    )
    checkpoint: Duration | None = Field(
        None,
        description="The time between a node's checkpoints. The default is 1 s, or 30 s in a deployment "
        "to spare a board's flash.",
    )


class Record(Model):
    """What the run folder keeps."""

    snapshots: int = Field(
        40,
        ge=1,
        le=1000,
        description="How often in a run each table is recorded. For a table of more than 52,428 entries, "
        "40 is thinned to what fits 16 MB, but to no fewer than 2. Any other number is kept.",
    )
    frames: bool = Field(False, description="Journal every value heard, so that any peer can be replayed.")
    readings: bool = Field(False, description="Let the judge have the sensors' readings.")


class Expect(Model):
    """Upper limits that join the verdict."""

    policy_loss: float | None = Field(None, ge=0, description="The worst regular node's extra expected cost.")
    disagreement: float | None = Field(None, ge=0, description="The largest gap between two regular nodes.")
    q_error: float | None = Field(None, ge=0, description="The largest distance of an entry from the target.")
    v_error: float | None = Field(
        None, ge=0, description="The largest distance of a state's value from the target."
    )
    bias: float | None = Field(
        None, ge=0, description="The average table's distance from a central learner's."
    )

    bellman_error: float | None = Field(None, ge=0, description="With features, the mean squared step error.")
    episode_cost: Cost | None = Field(None, description="With features, the worst node's cost per episode.")


class Experiment(Model):
    """An experiment for rqd, format version 1."""

    version: Literal[1] = Field(1, description="The format's version.")
    seed: int = Field(1, ge=0, description="Fixes every random draw.")
    world: WorldSpec
    discount: float = Field(0.95, gt=0, lt=1, description="The weight of the next step's costs.")
    features: Literal["observation"] | FeaturesSpec | None = Field(
        None, description="How nodes see a continuous state: `bins`, `observation`, or your own function."
    )
    learner: LearnerSpec = Field(QLearning(), description="What the nodes learn: `q`, `td`, or your own.")
    sampling: Sampling
    graph: GraphSpec
    defence: DefenceSpec = Field(
        Trim(),
        validation_alias=AliasChoices("defence", "defense"),
        description="What a node does with the values that it hears.",
    )
    costs: Costs = Costs()
    initial: Initial = Field(0.0, description="The starting table: a number, a table or {uniform: [0, 10]}.")
    step_size: StepSize = StepSize()
    exchange: Exchange = Exchange()
    liars: Liars | None = None
    continue_from: File | None = Field(None, description="A run folder whose tables this run starts from.")
    controllable: bool | None = Field(
        None, description="Nodes obey `rqd fault` and `rqd swap`. By default they do only under `rqd run`."
    )
    controller: Host = Host()
    nodes: dict[Name, NodeEntry] = Field({}, description="By name, only what differs for a node.")
    faults: list[FaultSpec] = Field([], description="What goes wrong with links and processes, and when.")
    timing: Timing = Timing()
    record: Record = Record()
    expect: Expect = Expect()

    _origin: Origin = PrivateAttr(default_factory=Origin)

    @model_validator(mode="before")
    @classmethod
    def _a_log_is_read_once(cls, data: Any) -> Any:
        """A log has a length of its own, so its experiment need not give one."""
        if not (isinstance(data, dict) and isinstance(data.get("world"), dict) and "log" in data["world"]):
            return data
        sampling = data.get("sampling") or {}
        if not isinstance(sampling, dict) or any(sampling.get(kind) is not None for kind in Sampling.kinds):
            return data
        return data | {"sampling": sampling | {"passes": 1}}

    @model_validator(mode="after")
    def _cost_keys_go_together(self) -> Self:
        sections: dict[Key, Costs] = {("nodes", name, "costs"): self.costs_of(name) for name in self.nodes}
        for key, costs in [(("costs",), self.costs), *sections.items()]:
            if costs.options and costs.sensor is None:
                raise InputError("this key goes with `sensor`. Add one, or remove it.", (*key, "options"))
            if costs.window and costs.estimate != "mean":
                raise InputError(
                    "this key goes with `estimate: mean`. Add that, or remove it.", (*key, "window")
                )
        return self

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
        if own.kind is not None:
            changes = dict.fromkeys(Costs.kinds) | changes
            # Options are for one factory, and would mean nothing to another.
            if own.sensor != self.costs.sensor:
                changes["options"] = own.options
        return self.costs.model_copy(update=changes)
