"""The faults that change who is in the network, and who hears whom."""

from typing import Literal, Self

from pydantic import Field, model_validator

from rqd_controller.schema.faults.base import Fault
from rqd_controller.schema.values import FaultMoment, Name


class _AtOneMoment(Fault):
    at: FaultMoment = Field(description="When the network changes.")
    planned: bool = Field(True, description="If false, the default step sizes do not allow for this change.")


class Join(_AtOneMoment):
    """A node that `graph` lacks joins, from the median of the tables that it hears."""

    kind: Literal["join"]
    node: Name = Field(description="The new node's name.")
    neighbours: list[Name] | None = Field(None, description="Its links both ways; by default to every node.")
    hears: list[Name] | None = Field(None, description="Further nodes that it hears.")
    tells: list[Name] | None = Field(None, description="Further nodes that hear it.")


class Leave(_AtOneMoment):
    """A node leaves for good, and its links go with it."""

    kind: Literal["leave"]
    node: Name = Field(description="The node that leaves.")


class Rewire(_AtOneMoment):
    """Links come and go."""

    kind: Literal["rewire"]
    add: list[tuple[Name, Name]] = Field([], description="New links, each as [sender, receiver].")
    remove: list[tuple[Name, Name]] = Field([], description="Links that end, each as [sender, receiver].")
    symmetric: bool = Field(False, description="Each link stands for both directions.")

    @model_validator(mode="after")
    def _names_a_link(self) -> Self:
        if not (self.add or self.remove):
            raise ValueError("this changes no link. Give `add` or `remove`.")
        return self


class Churn(Fault):
    """Again and again, a regular node leaves and a new one joins with the same links."""

    kind: Literal["churn"]
    every: FaultMoment = Field(description="How much of the run lies between two such replacements.")
    start: FaultMoment = Field(0, alias="from", description="The first replacement comes `every` after this.")
    until: FaultMoment | None = Field(None, description="When they end; by default they never do.")


OnNetwork = Join | Leave | Rewire | Churn
