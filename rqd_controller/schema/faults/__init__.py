"""Faults as an experiment file writes them. Others are in `links.py` and `churn.py`."""

from typing import Annotated, Literal, Self, get_args

from pydantic import AliasChoices, BeforeValidator, Field, model_validator

from rqd_controller.schema.faults.base import Fault, kinds_of
from rqd_controller.schema.faults.churn import OnNetwork
from rqd_controller.schema.faults.links import OnLinks
from rqd_controller.schema.values import Duration, FaultMoment, File, Name, Table
from rqd_node.attacks import ATTACKS, AnyAttack
from rqd_node.attacks.custom import CustomAttack
from rqd_node.model import Model, by_kind


class _OnProcess(Fault):
    node: Name | None = Field(None, description='A node, or "controller" if no node has that name.')
    controller: bool = Field(False, description="Hit the controller.")
    at: FaultMoment = Field(description="When the signal is sent.")

    @model_validator(mode="after")
    def _has_one_victim(self) -> Self:
        names_a_node = self.node is not None
        if names_a_node == self.controller:
            raise ValueError("name one victim, with `node: NAME` or `controller: true`.")
        return self


class Kill(_OnProcess):
    """SIGKILL. Without `restart_after` the daemon stays dead."""

    kind: Literal["kill"]
    restart_after: Duration | None = Field(None, description="The time until it starts again.")


class Pause(_OnProcess):
    """SIGSTOP, and SIGCONT later."""

    kind: Literal["pause"]
    resume_after: Duration = Field(
        1.0,
        validation_alias=AliasChoices("resume_after", "for", "duration"),
        description="The time until it goes on.",
    )


class Honest(Model):
    """In place of an attack: the node is regular again."""

    kind: Literal["honest"] = "honest"


RoleSpec = Annotated[
    AnyAttack | Honest,
    Field(discriminator="kind"),
    BeforeValidator(by_kind("attack", [*ATTACKS, "honest"], custom=CustomAttack)),
]


class Swap(Fault):
    """A node turns Byzantine, changes its attack, or turns regular again."""

    kind: Literal["swap"]
    node: Name = Field(description="The node whose role changes.")
    at: FaultMoment = Field(description="When its role changes.")
    until: FaultMoment | None = Field(None, description="When the node goes back to what it was before.")
    attack: RoleSpec = Field(description="Its new attack, or `honest`.")
    planned: bool = Field(True, description="If false, the liar knows only what a regular node does.")


class CostChange(Fault):
    """The mean costs change. Each node also draws its offsets within `spread` afresh."""

    kind: Literal["costs"]
    at: FaultMoment = Field(description="When the costs change.")
    nodes: list[Name] | None = Field(
        None, min_length=1, description="Whose costs change; by default everyone's."
    )
    table: Table | None = Field(None, description="The new mean costs, states by actions.")
    file: File | None = Field(None, description="The new mean costs, from a CSV, .npz or .npy file.")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.table is not None and self.file is not None:
            raise ValueError("`table` and `file` exclude each other. Keep one.")
        return self


class Stop(Fault):
    """The run ends early, as on `rqd stop`."""

    kind: Literal["stop"]
    at: FaultMoment = Field(description="When the run ends.")


AnyFault = OnLinks | Kill | Pause | Swap | CostChange | Stop | OnNetwork
FAULTS = [kind for model in get_args(AnyFault) for kind in kinds_of(model)]
FaultSpec = Annotated[AnyFault, Field(discriminator="kind"), BeforeValidator(by_kind("fault", FAULTS))]
