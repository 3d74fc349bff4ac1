"""A user's hardware, and the checks on what it says."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import index
from pathlib import Path
from typing import Any

from rqd_controller import limits
from rqd_node import plugins
from rqd_node.brief import Space
from rqd_node.errors import Failure, InputError


class CheckedPlant:
    def __init__(self, reference: str, options: dict[str, Any], folder: Path, space: Space) -> None:
        self._reference, (self._states, self._actions) = reference, space.shape
        self._plant = plugins.make(reference, options, folder)

    @contextmanager
    def _calling(self, method: str) -> Iterator[Any]:
        if not callable(getattr(self._plant, method, None)):
            raise InputError(f'what "{self._reference}" returns has no {method}(). Add it.')
        try:
            yield getattr(self._plant, method)
        except Exception as error:
            raise Failure(
                f'the plant "{self._reference}" failed in {method}(): {type(error).__name__}: {error}. '
                "Mend it and start the controller again; the steps so far are kept."
            ) from error

    def reset(self) -> int:
        with self._calling("reset") as reset:
            return _among(reset(), self._states, "state")

    def act(self, state: int, luck: float) -> int:
        """The plant's own choice, or a draw from what it allows."""
        if hasattr(self._plant, "choose"):
            with self._calling("choose") as choose:
                return _among(choose(state), self._actions, "action")
        if not hasattr(self._plant, "allowed"):
            return int(luck * self._actions)
        with self._calling("allowed") as allowed:
            if not (actions := sorted({_among(each, self._actions, "action") for each in allowed(state)})):
                raise ValueError(f"it allows no action in state {state}")
        return actions[int(luck * len(actions))]

    def step(self, action: int) -> tuple[int, float, bool, bool]:
        with self._calling("step") as step:
            result = step(action)
            given = tuple(result) if isinstance(result, tuple | list) else (result,)
            state, cost, terminated = list(given) + [0.0, False][len(given) - 1 :]
            if not abs(cost) <= limits.COST:
                raise ValueError(f"it gave the cost {cost}, which is not a finite number")
            return _among(state, self._states, "state"), float(cost), bool(terminated), False

    def close(self) -> None:
        if hasattr(self._plant, "close"):
            with self._calling("close") as close:
                close()


def _among(value: Any, count: int, noun: str) -> int:
    if not hasattr(value, "__index__") or not 0 <= index(value) < count:
        raise ValueError(f"it gave the {noun} {value!r}, which is not a whole number from 0 to {count - 1}")
    return index(value)
