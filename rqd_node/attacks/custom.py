"""A user's own attack."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, Literal, Self, cast

import numpy as np
from pydantic import Field

from rqd_node import plugins
from rqd_node.attacks.base import BuiltInAttack, Told, View, joined
from rqd_node.watchdog import Watched


class CustomAttack(BuiltInAttack):
    """A user's own attack. Whatever its code raises is reported as bad input."""

    kind: Literal["python"] = "python"
    python: str = Field(description='"package.module:make", which returns an Attack or a function.')
    options: dict[str, Any] = Field({}, description="Keyword arguments for the factory.")

    @cached_property
    def _made(self) -> Any:
        return plugins.make(self.python, self.options)

    @property
    def listens(self) -> bool:
        return bool(getattr(self._made, "listens", False))

    @cached_property
    def watched(self) -> Watched:
        remedy = (
            "Its tell(view, neighbour) must return None, a number, or a number for each value of `view.own`."
        )
        return Watched(f'the attack "{self.python}"', remedy)

    def batch_key(self) -> Hashable | None:
        if not getattr(self._made, "batched", False):
            return None
        fixed = {name: None if isinstance(value, float) else [value] for name, value in self.options.items()}
        return self.model_dump_json(exclude={"label", "options"}), repr(fixed)

    def for_batch(self, attacks: Sequence[Self]) -> Self:
        options = {name: joined([each.options[name] for each in attacks]) for name in self.options}
        fields: dict[str, Any] = {name: getattr(self, name) for name in type(self).model_fields}
        fields["options"] = options
        batch = cast(Self, self.model_construct(**fields))
        batch.watched.seconds = self.watched.seconds
        return batch

    def tell(self, view: View, neighbour: str) -> Told:
        tell = getattr(self._made, "tell", self._made)
        with self.watched:
            told = tell(view, neighbour)
            return None if told is None else np.broadcast_to(np.array(told, np.float64), view.own.shape)
