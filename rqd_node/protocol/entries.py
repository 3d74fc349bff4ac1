"""The records of a node's journal, snapshots and readings. Nodes write them, and the judge reads them."""

from typing import Any, ClassVar

from pydantic import ConfigDict, Field, StrictInt

from rqd_node.model import Model
from rqd_node.protocol.messages import Count


class Entry(Model):
    """The JSON part of one record. `file` names the kind of file that holds it."""

    # A later release may add fields.
    model_config = ConfigDict(extra="ignore", allow_inf_nan=True)

    file: ClassVar[str] = "journal"


class Started(Entry):
    """A journal's first record."""

    start: Count
    """The position from which this incarnation learns."""
    round: Count
    run: str
    node: str
    parent: Count
    """The incarnation whose checkpoint it resumes from, or 0."""
    attack: dict[str, Any] | None
    """The attack with which the incarnation starts, or None for a regular node."""
    head: Count
    """The controller's position at the time."""
    lost: bool
    """The controller remembers incarnations of which this disk holds no trace."""


class Heard(Entry):
    """Whom the node heard, from this round until the next such record.

    Under `record.frames` every round has one, with the values in the array `heard`.
    """

    round: StrictInt
    incarnations: list[StrictInt] = Field(alias="heard")
    """For each of the node's senders, the incarnation that was heard, or 0."""


class HeardRounds(Entry):
    """Whom the node heard in each of several rounds, with every sender in its first incarnation.

    The record's body has a bit for each round and sender, and each round starts at a new byte.
    """

    round: Count
    rounds: Count


class Swapped(Entry):
    """The node took up an attack, or gave it up."""

    attack: dict[str, Any] | None
    position: Count
    round: Count


class Finished(Entry):
    """The node has learned from the run's last block, which ended at the position `end`."""

    end: Count
    round: Count


class Mark(Entry):
    """The journal is complete for all rounds before `whole`.

    A power failure may cut it after its last mark.
    """

    whole: Count


JournalEntry = Heard | HeardRounds | Swapped | Finished | Mark


def read_journal_entry(meta: dict[str, Any]) -> JournalEntry:
    """Any record of a journal but the first. Raises ValueError for one that is malformed."""
    kinds: dict[str, type[JournalEntry]] = {
        "attack": Swapped,
        "end": Finished,
        "whole": Mark,
        "rounds": HeardRounds,
    }
    kind = next((kind for key, kind in kinds.items() if key in meta), Heard)
    return kind.model_validate(meta)


class SnapshotHeading(Entry):
    """Describes a snapshot.

    The record's arrays are `table`, or in a node's last one its agent's whole state.
    """

    file: ClassVar[str] = "snapshots"

    position: Count
    round: Count
    seconds: float
    """The time since the run began."""
    final: bool
    attack: str | None
    """The kind of the node's attack, or None while it is regular."""
    told: dict[str, tuple[float, float, float]]
    """The least, mean and largest value that a liar told each neighbour in the last round."""
    tally: dict[str, Any]
    """The node's `Counters`."""
    peak_rss_mb: float | None = None
    suspicion: list[float] = []
    """A score for each of the node's senders."""
    suspected_since: dict[str, Count] = {}
    """For each sender that the node suspects, the position from which it has done so."""
    returned: bool = False
    """The node has just become regular again, with this table."""


class Reading(Entry):
    """What a sensor gave for the step at this position."""

    file: ClassVar[str] = "readings"

    position: Count
    reading: float | str
    """The cost that the sensor measured, or why there is none: "failed" or "stale"."""
