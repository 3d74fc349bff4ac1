"""How much each node suspects each of its senders of lying. Suspicion is reported, and changes no value."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rqd_node.arrays import Floats, Ints
from rqd_node.config import NodeConfig
from rqd_node.defences.base import FAR, sum_rows

HIGHEST = 1e6
"""Scores are reported as at most this."""
SAMPLE_VALUES = 128
"""The most values of a round that are checked for being overruled, which costs more than the defence."""

_LONGEST_INTERVAL = 61
"""The most rounds between two samples. It is a prime, so that a liar's `duty` rarely falls in step."""
_NEARLY_ALL = 0.9
"""A suspect has had at least this share of its recent values overruled."""
_FAR_OFF = 4.0
"""A suspect's values are at least this many times as far from the node's own as the (F + 1)-th furthest."""
_MOST_REMOTE = 2 * _FAR_OFF
"""One sample counts as at most this remote, so that a single huge lie is forgotten like any other."""
_RECENT = 256
"""About how many sampled values a share looks back."""
_EVIDENCE = 24
"""The values that must have been sampled from a sender before it is suspected."""


def sample_interval(config: NodeConfig) -> int:
    """The rounds between samples. A run has at least 32 samples, and a paced run one each second."""
    interval = min(config.params.length // 32, _LONGEST_INTERVAL)
    pace = config.params.timing.pace
    if pace:
        interval = min(interval, int(1 / pace))
    return max(1, interval)


def is_sampled(round_: int, interval: int, exchange_interval: int) -> bool:
    """Whether to count overruled values in this round, given `sample_interval` and `Rule.every`.

    A sample spans `exchange_interval` rounds, because any one of them may exchange nothing.
    """
    return round_ % interval < exchange_interval


class SenderRecord(NamedTuple):
    """What a node's checkpoint holds about one sender. The fields are as in `Suspicion`."""

    score: float
    since: int
    overruled: float
    remoteness: float
    sampled: float


class Suspicion:
    """A score for each sender of one or more nodes. A sender whose score is 1 or more is *suspected*.

    A defence with a memory gives its own scores to `set_scores`. For any other, `add_sample` works them out
    from how often the defence overrules each sender, and how far off that sender's values are. Every array
    has the shape (senders, nodes).
    """

    def __init__(self, senders: int, nodes: int, possible_liars: int) -> None:
        self.scores = np.zeros((senders, nodes))
        self.since = np.full((senders, nodes), -1)
        """The position from which a sender has been suspected without a break, or -1."""
        self._possible_liars = possible_liars
        self._overruled = np.zeros((senders, nodes))
        self._remoteness = np.zeros((senders, nodes))
        self._sampled = np.zeros((senders, nodes))
        """These three are fading sums over the sampled values."""

    def records(self, senders: Sequence[str]) -> dict[str, SenderRecord]:
        """By sender, all that the first node has found so far."""
        columns = (self._bounded_scores(), self.since, self._overruled, self._remoteness, self._sampled)
        return {
            name: SenderRecord(*(column[slot, 0].item() for column in columns))
            for slot, name in enumerate(senders)
        }

    def restore(self, senders: Sequence[str], records: Mapping[str, SenderRecord]) -> None:
        """Go on from what `records` returned."""
        columns = (self.scores, self.since, self._overruled, self._remoteness, self._sampled)
        for slot, name in enumerate(senders):
            if name in records:
                for column, value in zip(columns, records[name], strict=True):
                    column[slot, 0] = value

    def _bounded_scores(self) -> Floats:
        return np.where(self.scores > 0, np.minimum(self.scores, HIGHEST), 0)

    def set_scores(self, scores: Floats, nodes: Ints, position: int) -> None:
        """Replace the scores of the nodes with these indices. `scores` has a column for each."""
        # A slice is quicker than a list of all indices.
        columns = slice(None) if len(nodes) == self.scores.shape[1] else nodes
        self.scores[:, columns] = scores
        since = self.since[:, columns]
        changed = (scores >= 1) != (since >= 0)
        if changed.any():
            flipped = np.where(since < 0, position, -1)
            self.since[:, columns] = np.where(changed, flipped, since)

    def add_sample(self, overruled: Ints, gaps: Floats, slots: Ints, nodes: Ints, position: int) -> None:
        """Take in a sample from each sender in `slots`, (rows, nodes).

        `gaps` holds each sampled value minus the node's own, (rows, values, nodes). `overruled` counts the
        values that the defence did not let count in full, (rows, nodes).

        A suspect is overruled nearly always, and also far off: the honest node with the lowest costs is
        always trimmed too. So the score is min(share overruled / `_NEARLY_ALL`, mean remoteness /
        `_FAR_OFF`). A distance is measured against the (F + 1)-th largest, which with at most F liars is at
        most an honest sender's.
        """
        values = gaps.shape[1]
        keep = _RECENT / (_RECENT + values)
        self._overruled[slots, nodes] = keep * self._overruled[slots, nodes] + overruled
        self._remoteness[slots, nodes] = keep * self._remoteness[slots, nodes] + values * self._remote(gaps)
        self._sampled[slots, nodes] = keep * self._sampled[slots, nodes] + values

        sampled = self._sampled[:, nodes]
        shares = self._overruled[:, nodes] / np.maximum(sampled, 1)
        often = shares / _NEARLY_ALL
        far = self._remoteness[:, nodes] / np.maximum(sampled, 1) / _FAR_OFF
        self.set_scores(np.where(sampled >= _EVIDENCE, np.minimum(often, far), 0), nodes, position)

    def _remote(self, gaps: Floats) -> Floats:
        """Each row's distance from the node, as a multiple of the usual distance, (rows, nodes)."""
        distances = sum_rows(np.fmin(np.abs(gaps), FAR).swapaxes(0, 1))
        liars = self._possible_liars
        usual = np.sort(distances, axis=0)[-1 - liars] if len(distances) > liars else 0
        # This unit caps the result at `_MOST_REMOTE`.
        unit = np.maximum(usual, distances / _MOST_REMOTE)
        remoteness: Floats = np.divide(distances, unit, out=np.zeros(unit.shape), where=unit > 0)
        return remoteness

    def of_all(self, senders: Sequence[tuple[str, ...]]) -> list[tuple[list[float], dict[str, int]]]:
        """What each node reports, given the names of each node's senders.

        That is a score for each of its senders, cut to three decimals, and for each sender that it suspects,
        the position from which it has done so.
        """
        scores = (np.floor(self._bounded_scores().T * 1000) / 1000).tolist()
        suspects: list[dict[str, int]] = [{} for _ in senders]
        for node, slot in np.argwhere(self.since.T >= 0).tolist():
            if slot < len(senders[node]):
                suspects[node][senders[node][slot]] = int(self.since[slot, node])
        return [(scores[node][: len(names)], suspects[node]) for node, names in enumerate(senders)]
