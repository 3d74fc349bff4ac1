"""Faults on links as an experiment file writes them, and what each puts on a single link."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import AliasChoices, BeforeValidator, Field, model_validator

from rqd_controller.schema.faults.base import Fault, kinds_of
from rqd_controller.schema.values import Bandwidth, Duration, FaultMoment, Name
from rqd_node.errors import InputError
from rqd_node.link_fault import TRAITS, LinkFaultKind

LinkSettings = dict[str, Any]
"""The keys of one `LinkFault` that do not depend on the fault's moments, seed or receivers."""

PROFILES = {
    "wifi": {"latency": 0.002, "loss": 0.0, "rate": 15e6},
    "lte": {"latency": 0.035, "loss": 0.0, "rate": 12e6},
    "802.15.4": {"latency": 0.0014, "loss": 0.01, "rate": 250e3},
    "satellite": {"latency": 0.279, "loss": 0.0, "rate": 1.5e6},
}
"""One way, in seconds, as a share, and in bits per second. docs/faults.md has their sources."""


class _LinkFaultSpec(Fault):
    """The base of all faults on links. A subclass gives its `label` and its `settings`."""

    made_of: ClassVar[tuple[LinkFaultKind, ...]] = ()
    """The kinds of `LinkFault` that `settings` may return, where those differ from the fault's own kind."""

    start: FaultMoment = Field(0, alias="from", description="When the fault starts.")
    until: FaultMoment | None = Field(None, description="When it ends; by default it never does.")
    seed: int | None = Field(None, ge=0, description="Fixes its draws, which then do not depend on `until`.")

    @property
    def label(self) -> str:
        """A few words for the status and the report's timeline."""
        raise NotImplementedError

    def settings(self, edge: tuple[str, str], attributes: Mapping[str, Any]) -> list[LinkSettings]:
        """What the fault puts on one edge. `attributes` is what the graph's file says about that edge."""
        raise NotImplementedError


class OnNamedLinks(_LinkFaultSpec):
    """A fault whose links are listed, or are all links."""

    links: list[tuple[Name, Name]] | None = Field(
        None, description="[sender, receiver] pairs; by default all."
    )
    controller: bool = Field(False, description="Put it on the nodes' links to the controller instead.")

    @property
    def fits_reliable_links(self) -> bool:
        """Whether the fault can be played on the controller's links, which can only be slowed."""
        return True

    @property
    def hits_both_ways(self) -> bool:
        """Whether naming a link also names the link in the other direction."""
        return False


class FrameFault(OnNamedLinks):
    """Hits each frame with the probability `rate`."""

    kind: Literal["drop", "duplicate", "reorder", "corrupt"]
    rate: float = Field(0.1, ge=0, le=1, description="The share of frames that are hit.")
    symmetric: bool = Field(False, description="Hit both directions of a link in the same rounds.")
    burst: float | None = Field(
        None, ge=1, le=1e6, description="The mean length of a run of hits, in rounds."
    )

    @property
    def label(self) -> str:
        label = f"{self.kind} {self.rate * 100:g}%"
        return f"{label} in bursts of {self.burst:g}" if self.burst else label

    @property
    def fits_reliable_links(self) -> bool:
        # TCP sends a lost packet again, so scattered losses become delays.
        return TRAITS[self.kind].only_loses and self.rate < 1 and not self.burst

    @property
    def hits_both_ways(self) -> bool:
        return self.symmetric

    def settings(self, edge: tuple[str, str], attributes: Mapping[str, Any]) -> list[LinkSettings]:
        return [{"kind": self.kind, "rate": self.rate, "symmetric": self.symmetric, "burst": self.burst}]


class Delay(OnNamedLinks):
    """Holds each frame for `delay`, give or take up to `jitter`."""

    kind: Literal["delay"]
    delay: Duration = Field(
        0.005,
        validation_alias=AliasChoices("delay", "by"),
        description="The mean time for which a frame is held.",
    )
    jitter: Duration = Field(0.0, description="The most by which one frame's delay differs.")

    @property
    def label(self) -> str:
        return f"delay {self.delay * 1000:g} ms"

    def settings(self, edge: tuple[str, str], attributes: Mapping[str, Any]) -> list[LinkSettings]:
        return [{"kind": "delay", "delay": self.delay, "jitter": self.jitter}]


class BandwidthLimit(OnNamedLinks):
    """Each link carries at most `rate`, and frames queue for it."""

    kind: Literal["bandwidth"]
    rate: Bandwidth = Field(description="Such as 250kbit/s. A bare number is bits per second.")

    @property
    def label(self) -> str:
        return f"bandwidth {self.rate / 1000:,.10g} kbit/s"

    def settings(self, edge: tuple[str, str], attributes: Mapping[str, Any]) -> list[LinkSettings]:
        return [{"kind": "bandwidth", "bits": self.rate}]


def _spell_profile(name: object) -> object:
    return name.lower().replace("-", "") if isinstance(name, str) else name


Profile = Annotated[Literal["wifi", "lte", "802.15.4", "satellite"] | None, BeforeValidator(_spell_profile)]

_FIGURES = {"latency": ("delay", "delay"), "loss": ("drop", "rate"), "rate": ("bandwidth", "bits")}
"""For each figure of a link, the kind of `LinkFault` that plays it, and the key that takes the figure."""


class LinkQuality(OnNamedLinks):
    """A delay, a loss and a bandwidth at once, from a named profile or from the graph file's edges."""

    made_of: ClassVar = ("delay", "drop", "bandwidth")

    kind: Literal["link"]
    profile: Profile = Field(None, description="A kind of link with typical figures.")
    from_graph: bool = Field(
        False, description="Use each edge's own latency, loss and rate, where it has them."
    )

    @model_validator(mode="after")
    def _has_figures(self) -> Self:
        if self.profile is None and not self.from_graph:
            raise ValueError("give a `profile`, such as wifi, or `from_graph: true`.")
        return self

    @property
    def label(self) -> str:
        return "links as in the graph" if self.from_graph else f"{self.profile} links"

    def settings(self, edge: tuple[str, str], attributes: Mapping[str, Any]) -> list[LinkSettings]:
        figures: dict[str, Any] = dict(PROFILES[self.profile]) if self.profile else {}
        if self.from_graph:
            figures.update(attributes)
        settings = []
        for name, (kind, key) in _FIGURES.items():
            figure = figures.get(name)
            if isinstance(figure, str):
                raise InputError(
                    f'the edge from "{edge[0]}" to "{edge[1]}" has the {name} "{figure}", which cannot '
                    "be read. Write it like 5ms, 2% or 250kbit/s.",
                    ("from_graph",),
                )
            if figure:
                settings.append({"kind": kind, key: figure})
        return settings


class Partition(_LinkFaultSpec):
    """Cuts the links between groups. Nodes that no group names form one more."""

    made_of: ClassVar = ("drop",)

    kind: Literal["partition"]
    groups: list[list[Name]] = Field(min_length=1, description="Lists of nodes.")
    one_way: bool = Field(False, description="Cut only the links from an earlier group to a later one.")

    @property
    def label(self) -> str:
        return "one-way partition" if self.one_way else "partition"

    def settings(self, edge: tuple[str, str], attributes: Mapping[str, Any]) -> list[LinkSettings]:
        return [{"kind": "drop"}]


OnLinks = FrameFault | Delay | BandwidthLimit | LinkQuality | Partition

LINK_FAULTS: dict[str, tuple[LinkFaultKind, ...]] = {
    kind: model.made_of or (kind,) for model in get_args(OnLinks) for kind in kinds_of(model)
}
"""Each kind of fault on links that a file may name, with the kinds of `LinkFault` that it is made of."""

SLOWING_FAULTS = [kind for kind, parts in LINK_FAULTS.items() if any(TRAITS[p].takes_time for p in parts)]
"""The kinds of fault that may make frames arrive later."""
