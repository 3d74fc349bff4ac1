"""One node, with events in and work out: no socket and no sleep."""

import struct

import numpy as np
import pytest

from rqd_controller import load
from rqd_controller.controller.samplers import Sampler
from rqd_controller.experiment.planner import make_plan
from rqd_node.limits import BURST, WINDOW
from rqd_node.protocol.checkpoint import RecoveredState, decode_checkpoint
from rqd_node.protocol.entries import Heard, Swapped
from rqd_node.protocol.frames import Frames, seal
from rqd_node.protocol.messages import Notice
from rqd_node.protocol.node import Node
from rqd_node.protocol.records import MAGIC
from rqd_node.protocol.work import Append, SaveCheckpoint, Send


class Transcript:
    """Node "0", which hears "1" and "2", without trimming so that every value that it believes shows."""

    def __init__(self, sweeps=3, block=3):
        experiment = {
            "world": {"random": {"states": 1, "actions": 2}},
            "sampling": {"sweeps": sweeps, "block": block},
            "graph": {"complete": 3},
            "defence": "none",
            "costs": {"spread": 0.5},
            "record": {"snapshots": 1},
        }
        plan = make_plan(load(experiment))
        self.frames, self.blocks = (
            Frames(plan.params),
            list(Sampler(plan.controller, plan.world.dynamics).blocks()),
        )
        self.node = Node(plan.nodes["0"], plan.costs["0"], plan.state("0"), RecoveredState())
        self.node.receive_message(Notice(phase="running"), 0.0)
        self.node.receive_message(self.blocks[0], 0.0)

    def frame(self, round_, *values):
        return self.frames.values(1, round_, np.array(values or (1.0 + round_, 2.0)))

    def hear(self, *frames):
        for sender, frame in frames:
            self.node.receive_frame(sender, frame, 0.0)

    def everyone_speaks(self, *rounds):
        self.hear(*((sender, self.frame(round_)) for round_ in rounds for sender in (0, 1)))

    def said(self):
        """The journal's entries and the frames since the last call, in order."""
        lines = []
        for item in self.node.work:
            if isinstance(item, Send):
                lines.append(f"send {self.frames.read(item.frame)[1]} to {' '.join(item.receivers)}")
            elif isinstance(item, Append) and isinstance(item.entry, Heard):
                lines.append(f"journal {item.entry.round} {item.entry.incarnations}")
        self.node.work.clear()
        return lines

    @property
    def table(self):
        assert self.node.standing.finished
        return self.node.agent.learner.table.tolist()


def test_a_liar_by_hand_stays_one_after_a_restart_although_a_past_turn_ends_its_lying():
    experiment = {
        "world": {"random": {"states": 1, "actions": 2}},
        "sampling": {"sweeps": 6},
        "graph": {"complete": 4},
        "timing": {"mode": "patient"},
        "faults": [{"kind": "swap", "node": 0, "at": 1, "until": 2, "attack": "split"}],
    }
    plan = make_plan(load(experiment))
    notice = Notice(phase="running", position=4)

    def started(recovered, attack=None):
        node = Node(plan.nodes["0"], plan.costs["0"], plan.state("0"), recovered, attack)
        node.receive_message(notice, 0.0)
        return node

    first = started(RecoveredState(), {"kind": "constant"})
    (saved,) = [item for item in first.work if isinstance(item, SaveCheckpoint)]
    second = started(RecoveredState(decode_checkpoint(MAGIC + saved.record, pairs=2), incarnations=1))
    for block in Sampler(plan.controller, plan.world.dynamics).blocks():
        second.receive_message(block, 0.0)
    while not second.standing.finished:
        second.handle_timer(second.due)
    assert not [item for item in second.work if isinstance(item, Append) and isinstance(item.entry, Swapped)]


def test_a_round_closes_when_every_neighbour_has_spoken():
    script = Transcript()
    assert script.said() == ["send 0 to 1 2"]
    script.hear((0, script.frame(0)), (0, script.frame(1)))
    assert script.said() == []
    script.hear((1, script.frame(0)))
    assert script.said() == ["journal 0 [1, 1]", "send 1 to 1 2"]
    script.hear((1, script.frame(1)))
    assert script.said() == ["send 2 to 1 2"]


def test_a_miss_is_journalled_before_the_next_frame_leaves():
    script = Transcript()
    script.hear((0, script.frame(0)))
    script.said()
    script.node.handle_timer(1.9)
    assert script.said() == []
    script.node.handle_timer(2.0)
    assert script.said() == ["journal 0 [1, 0]", "send 1 to 1 2"]
    script.hear((1, script.frame(0)))
    assert (script.node.counters.missed, script.node.counters.rejected) == ({"2": 1}, {"late": 1})


def patched(frame, offset, data):
    return frame[:offset] + data + frame[offset + len(data) :]


IGNORED = {
    "empty": (lambda b: b"", "malformed"),
    "short": (lambda b: b.frame(1)[:9], "malformed"),
    "ragged": (lambda b: b.frame(1) + b"x", "malformed"),
    "no values": (lambda b: b.frame(1)[:16], "malformed"),
    "unknown kind": (lambda b: patched(b.frame(1, 9.0, 9.0), 1, b"\x07"), "malformed"),
    "no incarnation": (lambda b: patched(b.frame(1, 9.0, 9.0), 2, b"\0\0"), "malformed"),
    "version": (lambda b: patched(b.frame(1, 9.0, 9.0), 0, b"\x02"), "version"),
    "other run": (lambda b: patched(b.frame(1, 9.0, 9.0), 4, bytes([b.frame(1)[4] ^ 1])), "other_run"),
    "far future": (lambda b: patched(b.frame(1), 8, struct.pack("<Q", 2**63)), "future"),
    "doubled": (lambda b: b.frame(0, 9.0, 9.0), "duplicate"),
    "corrupt": (lambda b: patched(seal(b.frame(1)), 20, b"\x55"), "corrupt"),
}


@pytest.mark.parametrize("case", IGNORED)
def test_a_bad_frame_is_counted_and_changes_nothing(case):
    clean, script, (make, reason) = Transcript(), Transcript(), IGNORED[case]
    clean.everyone_speaks(0, 1, 2)
    script.everyone_speaks(0)
    script.hear((0, make(script)))
    script.everyone_speaks(1, 2)
    assert (script.table, script.node.counters.rejected) == (clean.table, {reason: 1})


@pytest.mark.parametrize(
    ("values", "reason"),
    [((1.0,), "wrong_size"), ((1.0, 2.0, 3.0), "wrong_size")]
    + [((1.0, bad), "non_finite") for bad in (np.nan, np.inf, -np.inf)],
)
def test_unusable_values_count_as_absent(values, reason):
    absent, script = Transcript(), Transcript()
    for each, frame in ((absent, absent.frames.marker(1, 0)), (script, script.frame(0, *values))):
        each.hear((0, frame), (1, each.frame(0)))
        each.everyone_speaks(1, 2)
    assert (script.table, script.node.counters.rejected) == (absent.table, {reason: 1})
    assert script.node.counters.missed == {"1": 1}


def test_one_neighbour_cannot_speak_twice_in_a_round():
    script = Transcript()
    script.said()
    script.hear((0, script.frame(0)), (0, script.frames.values(2, 0, np.array([9.0, 9.0]))))
    assert script.said() == []


def test_a_value_from_another_round_is_never_used():
    absent, script = Transcript(), Transcript()
    absent.hear((0, absent.frames.marker(1, 0)))
    for each in (absent, script):
        each.hear((1, each.frame(0)))
        each.everyone_speaks(1, 2)
    assert script.table == absent.table


def test_frames_for_later_rounds_are_kept_within_a_bound():
    script = Transcript(sweeps=10_000, block=2)
    script.hear(*((0, script.frame(round_)) for round_ in range(2 * (WINDOW + 1))))
    assert not script.node.counters.rejected
    script.hear(*((0, script.frame(round_)) for round_ in range(2 * (WINDOW + 1), 10_000)))
    assert script.node.counters.rejected["overflow"] > 9_900


def test_catching_up_comes_in_bursts():
    script = Transcript(sweeps=3 * BURST, block=3 * BURST)
    script.hear(*((sender, script.frames.marker(1, 3 * BURST - 1)) for sender in (0, 1)))
    assert (script.node.round, script.node.due) == (BURST, 0.0)
    script.node.handle_timer(0.0)
    assert script.node.round == 2 * BURST


def test_blocks_are_taken_only_in_order():
    script = Transcript(sweeps=3, block=1)
    for block in (script.blocks[2], script.blocks[0]):
        script.node.receive_message(block, 0.0)
    script.everyone_speaks(0, 1, 2)
    assert script.node.standing.position == 1
    for block in script.blocks[1:]:
        script.node.receive_message(block, 0.0)
    assert script.node.standing.finished
