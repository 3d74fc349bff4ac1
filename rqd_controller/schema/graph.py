"""The `graph` of an experiment file."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from rqd_controller import limits
from rqd_controller.schema.choice import Choice
from rqd_controller.schema.values import (
    File,
    Moment,
    Name,
    Text,
)
from rqd_node.errors import InputError
from rqd_node.model import Model

GraphFormat = Literal[
    "edge-list",
    "counted-edge-list",
    "adjacency-list",
    "matrix",
    "graphml",
    "gml",
    "json",
    "json-by-place",
    "dot",
    "pajek",
    "matrix-market",
    "sndlib",
    "konect",
]


class RobustGraph(Model):
    """A sparse graph that is built to be r-robust."""

    nodes: int = Field(ge=1, le=limits.NODES, description="How many nodes.")
    r: int = Field(ge=1, description="The robustness.")


class GraphSpec(Choice):
    """Who hears whom."""

    kinds: ClassVar = {
        "complete": (),
        "edges": (),
        "file": ("format",),
        "robust": (),
        "networkx": ("options",),
        "schedule": ("every",),
    }

    complete: int | None = Field(
        None, ge=1, le=limits.NODES, description="This many nodes, named from 0, who all hear each other."
    )
    edges: list[tuple[Name, Name]] | None = Field(None, description="[sender, receiver] pairs.")
    file: File | None = Field(
        None, description="GraphML, GML, JSON, DOT, Pajek, SNDlib, a matrix or a list of edges."
    )
    format: GraphFormat | None = Field(
        None, description="How to read the file, where its content leaves doubt."
    )
    robust: RobustGraph | None = Field(None, description="A sparse r-robust graph.")
    networkx: Text | None = Field(None, description="The name of a networkx generator.")
    schedule: list["GraphSpec"] | None = Field(None, min_length=1, description="Graphs that take turns.")
    directed: bool | None = Field(
        None, description="Whether an edge goes one way only. `false` makes every edge go both ways."
    )
    options: dict[str, Any] = Field({}, description="Keyword arguments for the generator.")
    every: Moment | None = Field(None, description="How long each graph of a schedule lasts.")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.schedule is not None and self.every in (None, 0):
            raise InputError(
                "a schedule needs this key. Say how long each graph lasts, as in 10.", ("every",)
            )
        return self
