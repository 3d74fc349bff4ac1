"""A user's own defence."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import Field

from rqd_node import plugins
from rqd_node.arrays import Floats
from rqd_node.defences.base import BuiltInDefence
from rqd_node.errors import InputError


class CustomDefence(BuiltInDefence):
    kind: Literal["python"] = "python"
    python: str = Field(description='"package.module:make", which returns a Defence or a function.')
    options: dict[str, Any] = Field({}, description="Keyword arguments for the factory.")

    @cached_property
    def _pull(self) -> Any:
        made = plugins.make(self.python, self.options)
        return getattr(made, "pull", made)

    def pull(self, own: Floats, heard: Floats) -> Floats:
        try:
            if (pull := self._pull(own.copy(), heard.copy())) is None:
                raise TypeError("it returned None")
            return np.broadcast_to(np.asarray(pull, np.float64), own.shape)
        except Exception as error:
            raise InputError(
                f'the defence "{self.python}" failed ({type(error).__name__}: {error}). '
                "Its pull(own, heard) must return one number for each value of `own`."
            ) from error
