"""The faults that the operator has given by hand, as far as they concern one node."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any, ClassVar, Literal

from rqd_node.config import LiarKnowledge, NodeConfig, ScriptedAttack
from rqd_node.link_fault import LinkFault
from rqd_node.model import Extended, Model

FIRST_ORDERED = 2**20
"""A halt's index among the node's fired faults is this plus its id."""


class Halt(Model):
    """Kills or pauses the node from the position `at`, for as long as its orders list this halt."""

    id: int
    kind: Literal["kill", "pause"]
    at: int


class NodeOrders(Extended):
    """All orders in force for one node. Each revision replaces the one before, so a lost one does no harm."""

    added: ClassVar = ("since",)

    revision: int = 0
    link_faults: tuple[LinkFault, ...] = ()
    """The faults on the node's links, in addition to those of its bundle."""
    attacks: tuple[ScriptedAttack, ...] | None = None
    """All of the node's changes of role, those of its bundle included.

    None leaves the bundle's as they are.
    """
    roles: dict[str, Any] | None = None
    """For a liar, the keys of its knowledge that say who else lies when. `roles_from` has an example."""
    halts: tuple[Halt, ...] = ()
    since: int = 0
    """`attacks` and `roles` leave out what comes before this position, which the node has been sent."""

    def after(self, earlier: "NodeOrders") -> "NodeOrders":
        """These orders in full, given the node's `earlier` ones.

        The controller sends only the end of a long history, so that one more order costs no more than the
        first. If the earlier changes of role were at 10, 20 and 30, and these orders have `since` 25 and
        changes at 28 and 40, then the changes in full are at 10, 20, 28 and 40.
        """
        if not self.since:
            return self
        whole: dict[str, Any] = {"since": 0}
        if self.attacks is not None and earlier.attacks is not None:
            kept = bisect_left(earlier.attacks, self.since, key=attrgetter("at"))
            whole["attacks"] = earlier.attacks[:kept] + self.attacks
        if self.roles is not None and earlier.roles is not None:
            changes = {name: own[: bisect_left(own, self.since)] for name, own in _changes(earlier.roles)}
            for name, own in _changes(self.roles):
                changes[name] = changes.get(name, []) + own
            whole["roles"] = roles_from(changes)
        return self.model_copy(update=whole)

    def allowed(self, config: NodeConfig) -> "NodeOrders":
        """The part of these orders that the node's bundle lets it obey."""
        if config.controllable:
            return self
        attacks = self.attacks if config.swappable else None
        return NodeOrders(revision=self.revision, roles=self.roles, attacks=attacks)

    def applied_to(self, config: NodeConfig) -> NodeConfig:
        """The configuration as if the experiment had scripted these faults."""
        changes: dict[str, Any] = {"link_faults": config.link_faults + self.link_faults}
        if self.attacks is not None:
            changes["attacks"] = self.attacks
        if self.roles is not None:
            known = vars(config.knowledge) if config.knowledge else {"overhears": (), "in_neighbours": {}}
            changes["knowledge"] = LiarKnowledge(**known | self.roles)
        return config.model_copy(update=changes)


def roles_from(changes: Mapping[str, list[int]]) -> dict[str, Any]:
    """The `roles` for these positions, at which each node starts and stops lying in turn.

    If node "a" lies from 10 to 20 and again from 30, then {"a": [10, 20, 30]} gives
    {"liars": {"a": 10}, "changes": {"a": (20, 30)}}.
    """
    return {
        "liars": {name: own[0] for name, own in changes.items() if own},
        "changes": {name: tuple(own[1:]) for name, own in changes.items() if len(own) > 1},
    }


def _changes(roles: dict[str, Any]) -> Iterator[tuple[str, list[int]]]:
    """The items of the mapping from which `roles_from` made these `roles`."""
    for name, first in roles["liars"].items():
        yield name, [first, *roles["changes"].get(name, ())]
