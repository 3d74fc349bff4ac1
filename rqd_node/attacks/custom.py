"""A user's own attack."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from rqd_node import plugins
from rqd_node.attacks.base import BuiltInAttack, Told, View
from rqd_node.errors import InputError


class CustomAttack(BuiltInAttack):
    kind: Literal["python"] = "python"
    python: str = Field(description='"package.module:make", which returns an Attack or a function.')
    options: dict[str, Any] = Field({}, description="Keyword arguments for the factory.")

    @cached_property
    def _made(self) -> Any:
        return plugins.make(self.python, self.options)

    @property
    def listens(self) -> bool:
        return bool(getattr(self._made, "listens", False))

    def tell(self, view: View, neighbour: str) -> Told:
        try:
            told = getattr(self._made, "tell", self._made)(view, neighbour)
            return None if told is None else np.broadcast_to(np.array(told, np.float64), view.own.shape)
        except Exception as error:
            raise InputError(
                f'the attack "{self.python}" failed ({type(error).__name__}: {error}). Its '
                "tell(view, neighbour) must return None, a number, or a number for each value of `view.own`."
            ) from error
