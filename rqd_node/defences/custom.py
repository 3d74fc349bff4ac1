"""A user's own defence."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from rqd_node import plugins
from rqd_node.arrays import Floats, Ints
from rqd_node.defences.base import BuiltInDefence, DefenceView
from rqd_node.defences.memory import Memory
from rqd_node.defences.state import Defender, Round, most_senders
from rqd_node.errors import suggest
from rqd_node.watchdog import Watched


class CustomDefence(BuiltInDefence):
    """A user's own defence. Whatever its code raises is reported as bad input."""

    since_version_1: ClassVar = True

    kind: Literal["python"] = "python"
    python: str = Field(description='"package.module:make", which returns a Defence or a function.')
    options: dict[str, Any] = Field({}, description="Keyword arguments for the factory.")

    @cached_property
    def _plugin(self) -> Any:
        return plugins.make(self.python, self.options)

    @cached_property
    def watched(self) -> Watched:
        remedy = "Fix it. It must return one number for each value of `own`."
        return Watched(f'the defence "{self.python}"', remedy)

    @cached_property
    def takes_view(self) -> bool:
        """Whether the user's object has `aggregate(view)`, and not `pull(own, heard)`."""
        return hasattr(self._plugin, "aggregate")

    @cached_property
    def takes_batch(self) -> bool:
        """Whether the user's `pull` has declared that it takes many nodes at once."""
        return not self.takes_view and bool(getattr(self._plugin, "batched", False))

    def start(self, defenders: Sequence[Defender]) -> "CustomState":
        return CustomState(self, defenders)

    def pull(self, own: Floats, heard: Floats) -> Floats:
        function = getattr(self._plugin, "pull", self._plugin)
        return self._call(function, own.shape, own.copy(), heard.copy())

    def aggregate(self, view: DefenceView) -> Floats:
        return self._call(self._plugin.aggregate, view.own.shape, view)

    def _call(self, function: Any, shape: tuple[int, ...], *arguments: Any) -> Floats:
        with self.watched:
            pull = function(*arguments)
            if pull is None:
                raise TypeError("it returned None")
            return np.broadcast_to(np.asarray(pull, np.float64), shape)


class CustomState:
    """A user's defence at work. Each node has an instance of the user's class and a memory of its own."""

    def __init__(self, settings: CustomDefence, defenders: Sequence[Defender]) -> None:
        self._defenders = defenders
        self._instances = [CustomDefence(**settings.model_dump())]
        if not self._instances[0].takes_batch:
            self._instances += [CustomDefence(**settings.model_dump()) for _ in defenders[1:]]
        for instance, defender in zip(self._instances, defenders, strict=False):
            instance.watched.seconds = defender.call_limit
        self.remembers = self._instances[0].takes_view
        # A score stands until the user's code reports the next one.
        self._scores = np.zeros((most_senders(defenders), len(defenders)))

    def pull(
        self, own: Floats, heard: Floats, slots: Ints, nodes: Ints, round_: Round
    ) -> tuple[Floats, Floats | None]:
        if self._instances[0].takes_batch:
            return self._instances[0].pull(own.T, heard.swapaxes(1, 2)).T, None
        pull = np.empty(own.shape)
        for column, node in enumerate(nodes.tolist()):
            instance = self._instances[node]
            if instance.takes_view:
                view = self._view(node, own[:, column], heard[..., column], slots[:, column], round_)
                pull[:, column] = instance.aggregate(view)
            else:
                pull[:, column] = instance.pull(own[:, column], heard[..., column])
        return pull, self._scores[:, nodes] if self.remembers else None

    def memory(self, node: int) -> Memory:
        return self._defenders[node].memory

    def _view(self, node: int, own: Floats, heard: Floats, slots: Ints, round_: Round) -> DefenceView:
        """One node's view, from `own` (width,), `heard` (rows, width) and `slots` (rows,)."""
        defender = self._defenders[node]
        senders = defender.senders

        def suspect(name: str, score: float) -> None:
            if name not in senders:
                raise ValueError(f'it suspects "{name}", who is no neighbour. {suggest(str(name), senders)}')
            self._scores[senders.index(name), node] = float(score)

        states, actions = np.divmod(round_.pairs, round_.actions)
        return DefenceView(
            own=own.copy(),
            heard=heard.copy(),
            names=[senders[slot] for slot in slots.tolist()],
            neighbours=defender.in_neighbours_at(round_.block_start),
            node=defender.name,
            round=round_.rounds_before + round_.number,
            states=states,
            actions=actions,
            step=np.full((len(own), 1), round_.step)[:, 0],
            memory=defender.memory,
            suspect=suspect,
        )
