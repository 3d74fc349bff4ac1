"""The frames that a node has from each source, for this round and later ones."""

from collections import deque

from rqd_node.brief import Terms
from rqd_node.limits import FRAME_OVERHEAD, WINDOW


class Inbox:
    """One source's frames, in the order of their rounds, at most one for each."""

    __slots__ = ("_frames", "_room", "latest", "mark")

    def __init__(self, terms: Terms) -> None:
        self.latest = -1
        """Links are ordered, so nothing more will come for this round or an earlier one."""
        self.mark = (0, -1)
        """The furthest incarnation and round. It also moves while a restarted source redoes old rounds."""
        self._frames: deque[tuple[int, int, bytes]] = deque()
        # On a directed graph an honest source may be ahead by the controller's whole window.
        self._room = (WINDOW + 1) * (8 * terms.block_steps + (FRAME_OVERHEAD + 16) * terms.block)

    def keep(self, round_: int, incarnation: int, frame: bytes) -> int:
        """Returns how many old frames had to go. A node that is far behind rejoins at the newest."""
        self._frames.append((round_, incarnation, frame))
        self._room -= len(frame) + FRAME_OVERHEAD
        dropped = 0
        while self._room < 0:
            self._room += len(self._frames.popleft()[2]) + FRAME_OVERHEAD
            dropped += 1
        return dropped

    def take(self, round_: int) -> tuple[int, int, bytes] | None:
        """The round, incarnation and frame for `round_`, if it came. Older ones are let go."""
        frames = self._frames
        while frames and frames[0][0] <= round_:
            entry = frames.popleft()
            self._room += len(entry[2]) + FRAME_OVERHEAD
            if entry[0] == round_:
                return entry
        return None
