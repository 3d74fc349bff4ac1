"""The `world` of an experiment file."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from rqd_controller import limits
from rqd_controller.schema.choice import Choice
from rqd_controller.schema.values import (
    Count,
    Device,
    Duration,
    File,
    Name,
    Text,
)
from rqd_node.errors import InputError
from rqd_node.model import Model


class RandomWorld(Model):
    """A world that is drawn from the seed."""

    states: int = Field(ge=1, description="How many states.")
    actions: int = Field(ge=1, description="How many actions.")
    successors: int = Field(5, ge=1, description="How many next states each pair can lead to, at most.")


class WorldSpec(Choice):
    """The MDP."""

    kinds: ClassVar = {
        "gymnasium": ("options",),
        "pettingzoo": ("options", "observe"),
        "random": (),
        "file": ("axes", "format"),
        "python": ("options", "axes", "returns", "observe"),
        "log": (),
        "plant": ("options", "pace"),
    }

    gymnasium: Text | None = Field(None, description="An environment's id, such as FrozenLake-v1.")
    pettingzoo: Text | None = Field(None, description="A parallel environment, as in mpe/simple_spread_v4.")
    observe: Name | None = Field(
        None,
        description="In a parallel environment, the agent whose observation is the state; by default the "
        "first. `state` stands for the environment's state().",
    )
    random: RandomWorld | None = Field(None, description="A world drawn from the seed.")
    file: File | None = Field(None, description="A CSV, .npz, .mat, .mdp or .pomdp file.")
    format: Literal["csv", "npz", "matlab", "cassandra"] | None = Field(
        None, description="How to read the file, whatever its name."
    )
    python: Text | None = Field(
        None, description='"package.module:make", which returns arrays or an environment.'
    )
    log: File | None = Field(None, description="A CSV file of past steps: state, action, next_state, cost.")
    plant: Device | None = Field(
        None,
        description='`mqtt`, or "package.module:make", which returns a Plant. It needs `actions`, and '
        "`states` or `observations`.",
    )
    options: dict[str, Any] = Field({}, description="Keyword arguments for the environment or the factory.")
    axes: list[Literal["state", "action", "next_state"]] | None = Field(
        None, description="The order of the axes of P, such as [action, state, next_state]."
    )
    returns: list[Literal["P", "cost", "reward", "terminated", "start"]] | None = Field(
        None, description="What the members of a factory's tuple are, such as [P, reward]."
    )
    states: Count | list[Name] | None = Field(
        None, description="Names that replace the world's own. For a plant, a count will do."
    )
    actions: Count | list[Name] | None = Field(
        None, description="Names that replace the world's own. For a plant, a count will do."
    )
    observations: Annotated[int, Field(ge=1, le=limits.OBSERVATION_NUMBERS)] | list[Name] | None = Field(
        None, description="In place of `states`: the names of a continuous state's numbers, or their count."
    )
    start: Name | dict[Name, float] | None = Field(
        None, description="The state in which episodes start, or probabilities such as {new: 0.9, worn: 0.1}."
    )
    horizon: int | None = Field(
        None,
        ge=0,
        le=limits.STEPS,
        description="A walk restarts after this many steps of an episode; 0 means never.",
    )
    pace: Duration | None = Field(None, description="The time from one step of a plant to the next.")

    @property
    def can_be_tried(self) -> bool:
        """Whether the judge may try a policy in this world. Hardware is never opened for that."""
        return self.plant is None and self.log is None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.axes is not None and sorted(self.axes) != ["action", "next_state", "state"]:
            raise InputError("name each of state, action and next_state once, in the order of P.", ("axes",))
        for key in ("actions",) if self.observations else ("states", "actions"):
            if self.plant is not None and not getattr(self, key):
                raise InputError(f"a plant needs its {key}. Give their count, or a list of names.", (key,))
        return self
