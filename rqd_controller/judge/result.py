"""What the judge found: result.json, q.npz and curves.npz of a run folder."""

import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rqd_controller.judge.summary import VERSION, Verdict
from rqd_node.arrays import Bools, Floats, Ints
from rqd_node.errors import Damaged, InputError, suggest
from rqd_node.learner_config import Learning
from rqd_node.npz import read_npz

Arrays = dict[str, NDArray[Any]]
Columns = dict[str, list[Any]]

_CURVES = (
    "position",
    "seconds",
    "policy_loss",
    "policy_loss_centralised",
    "policy_loss_isolated",
    "q_error",
    "v_error",
    "disagreement",
    "bias",
    "breach",
    "bellman_error",
    "bellman_error_centralised",
    "bellman_error_isolated",
    "episode_cost",
    "episode_cost_centralised",
    "episode_cost_isolated",
)
"""The arrays of curves.npz that have one number for each snapshot."""


def choose_columns(table: str, tables: Mapping[str, Callable[[], Columns]]) -> Columns:
    """The columns of the table that a user named, or an error that lists the names."""
    if table not in tables:
        raise InputError(f'no table "{table}". {suggest(str(table), tables)}')
    return tables[table]()


@dataclass(frozen=True)
class Weights:
    """What the regular nodes learned in a run with features."""

    learning: Learning
    q: Floats
    """Shape (nodes, features, columns)."""
    visits: Ints
    """Shape (features, columns)."""
    tried_only: bool
    """Whether a node chooses only among the actions that were tried."""


class Summarised:
    """Lets each key of `summary` be read as an item or as an attribute."""

    summary: Mapping[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.summary[key]

    def __getattr__(self, key: str) -> Any:
        if key in vars(self).get("summary", ()):
            return self.summary[key]
        raise AttributeError(key)


class _Figures(Summarised):
    """The types of the keys of result.json that programs read most, for a user's type checker."""

    reasons: list[str]
    notes: list[str]
    steps: int | None
    rounds: int | None
    policy_loss: float | None
    policy_loss_centralised: float | None
    policy_loss_isolated: float | None
    episode_cost: float | None
    episode_cost_centralised: float | None
    episode_cost_isolated: float | None
    bellman_error: float | None
    bellman_error_centralised: float | None
    bellman_error_isolated: float | None
    bias: float | None
    disagreement: float | None
    q_error: float | None
    v_error: float | None
    envelope_breach: float | None
    cost_paid: float | None


@dataclass(frozen=True)
class Result(_Figures):
    """A judged run. Each key of result.json reads as `result.policy_loss` or `result["policy_loss"]`.

    docs/results.md describes the keys and the arrays. A figure that could not be worked out is None.
    """

    folder: Path
    summary: Mapping[str, Any] = field(repr=False)
    """The content of result.json, which the judge wrote from a `RunSummary`. An older one may lack keys."""

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> Self:
        """The result that is stored in a run folder."""
        path = Path(folder) / "result.json"
        try:
            summary = json.loads(path.read_bytes())
            newer = summary["version"] > VERSION
        except (FileNotFoundError, NotADirectoryError):
            if (Path(folder) / "plan.json").exists():
                raise InputError(f"{folder} has not been judged. Run `rqd judge` on it first.") from None
            raise InputError(f"{folder} is not a run folder. Name one that `rqd run` wrote.") from None
        except (ValueError, KeyError, TypeError):
            raise Damaged(f"{path} is damaged. Delete it, and `rqd judge` writes it again.") from None
        if newer:
            raise InputError(f"{path} was written by a later release. Upgrade rqd.")
        return cls(Path(folder), summary)

    def __repr__(self) -> str:
        place = f"in {self.folder}" if self.folder.exists() else "without a folder"
        known = (key for key in ("episode_cost", "bellman_error") if self.summary.get(key) is not None)
        figure = next(known, "policy_loss")
        return f"<Result {self.verdict}, {figure}={self[figure]}, {place}>"

    @property
    def verdict(self) -> Verdict:
        verdict: Verdict = self.summary["verdict"]
        return verdict

    @property
    def regular(self) -> list[str]:
        """The nodes whose tables `q` and `policy` hold."""
        return list(map(str, self._tables["nodes"]))

    @property
    def states(self) -> list[str]:
        return list(map(str, self._tables["states"]))

    @property
    def actions(self) -> list[str]:
        return list(map(str, self._tables["actions"]))

    @property
    def q(self) -> Floats:
        """The final tables: shape (regular nodes, states, actions). With features, these are the weights."""
        return self._tables["q"]

    @property
    def policy(self) -> Ints:
        """The number of the cheapest action: shape (regular nodes, states)."""
        return self._of_table("policy")

    @property
    def visits(self) -> Ints:
        """How often each pair was visited: shape (states, actions). Every node sees every step."""
        return self._tables["visits"]

    @property
    def target(self) -> Floats:
        """The optimal table for the mean costs: shape (states, actions). NaN where it cannot be known."""
        return self._of_table("target")

    @cached_property
    def weights(self) -> Weights | None:
        """`q` with the learner and the features that give it its meaning. None for a table."""
        if "learning" not in self._tables:
            return None
        learning = Learning.model_validate_json(str(self._tables["learning"]))
        return Weights(learning, self.q, self.visits, bool(self._tables["tried_only"]))

    def _of_table(self, name: str) -> NDArray[Any]:
        if "learning" in self._tables:
            raise InputError(f"only a table has a `{name}`. `rqd_node.load_policy` reads this run's weights.")
        return self._tables[name]

    @property
    def optimal(self) -> Bools:
        """Whether an action is a best one of the target: shape (states, actions)."""
        if "optimal" in self._tables:
            return self._tables["optimal"]
        # The first release did not store this array.
        with np.errstate(all="ignore"):
            best = np.fmin.reduce(self.target, axis=1, keepdims=True)
            return np.asarray(self.target - best <= 1e-12 * np.abs(best))

    @cached_property
    def curves(self) -> Arrays:
        """The run over time, and by edge."""
        return self._arrays("curves.npz")

    def columns(self, table: str = "curves") -> Columns:
        """The "curves" or the "nodes" as lists of equal length, by name, for `pandas.DataFrame`."""
        return choose_columns(table, {"curves": self._curve_columns, "nodes": self._node_columns})

    def _curve_columns(self) -> Columns:
        return {key: self.curves[key].tolist() for key in _CURVES if key in self.curves}

    def _node_columns(self) -> Columns:
        """A node's lists become their lengths, and its tallies their totals."""

        def flat(value: Any) -> Any:
            if isinstance(value, dict):
                return sum(value.values())
            return len(value) if isinstance(value, list) else value

        nodes = self.summary["nodes"]
        keys = dict.fromkeys(
            key
            for node in nodes.values()
            for key in node
            if key not in ("lied", "missed_from", "first_difference")
        )
        return {"node": list(nodes)} | {key: [flat(node.get(key)) for node in nodes.values()] for key in keys}

    def in_memory(self) -> Self:
        """This result, with its arrays read, so that it no longer needs its folder."""
        for name in ("curves", "_tables"):
            with suppress(Damaged):
                getattr(self, name)
        return self

    @cached_property
    def _tables(self) -> Arrays:
        return self._arrays("q.npz")

    def _arrays(self, name: str) -> Arrays:
        try:
            return {key: array for key, array in read_npz(self.folder / name).items() if key != "version"}
        except (OSError, ValueError) as error:
            raise Damaged(
                f"cannot read {self.folder / name} ({error}). If it is missing, `rqd judge` writes it again."
            ) from None
