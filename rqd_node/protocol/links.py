"""A node's outgoing links, with the scripted faults on them."""

from collections import defaultdict, deque
from math import inf

from rqd_node.brief import Brief, LinkFault
from rqd_node.learning import draws
from rqd_node.learning.block import Block
from rqd_node.limits import HELD_FRAMES
from rqd_node.protocol.frames import HEADER_BYTES, as_marker, seal
from rqd_node.protocol.work import Send, Work


class Links:
    def __init__(self, brief: Brief, work: list[Work]) -> None:
        self._faults, self._work = brief.link_faults, work
        self._active: dict[str, list[tuple[LinkFault, list[float]]]] = {}
        self._held: dict[str, deque[tuple[float, Send]]] = {}
        self._overtaken: dict[str, bytes] = {}
        self._lag = 0.0

    def begin(self, block: Block, lag: float) -> None:
        """Draw the block's luck. A `slow` liar's `lag` comes on top of every delay."""
        self._lag, self._active = lag, defaultdict(list)
        for fault in self._faults:
            if fault.start <= block.start < fault.until:
                for sink in fault.towards:
                    luck = draws.uniform(draws.derive(fault.seed, sink), block.first_round, block.rounds)
                    self._active[sink].append((fault, luck.tolist()))

    def send(self, sinks: tuple[str, ...], frame: bytes, index: int, now: float) -> None:
        """Send the links' word on the block's round `index`."""
        if not (self._active or self._held or self._overtaken or self._lag):
            self._work.append(Send(sinks, frame))
            return
        for sink in sinks:
            delay, mishaps = self._lag, dict[str, float]()
            for fault, luck in self._active.get(sink, ()):
                if fault.kind == "delay":
                    delay += max(0.0, fault.delay + fault.jitter * (2 * luck[index] - 1))
                elif luck[index] < fault.rate:
                    mishaps[fault.kind] = luck[index] / fault.rate
            for item in self._befall(sink, frame, mishaps):
                self._hold(sink, item, now, delay)

    def _befall(self, sink: str, frame: bytes, mishaps: dict[str, float]) -> list[Send]:
        """A lost frame leaves as a marker, so that nobody waits for it."""
        to, late = (sink,), self._overtaken.pop(sink, None)
        if "drop" in mishaps or (mishaps and len(frame) == HEADER_BYTES):
            items = [Send(to, as_marker(frame))]
        elif "corrupt" in mishaps:
            garbled = bytearray(seal(frame))
            garbled[HEADER_BYTES + int(mishaps["corrupt"] * (len(frame) - HEADER_BYTES))] ^= 0x55
            items = [Send(to, bytes(garbled), extra=True), Send(to, as_marker(frame))]
        elif "reorder" in mishaps:
            self._overtaken[sink] = frame
            items = [Send(to, as_marker(frame))]
        elif "duplicate" in mishaps:
            items = [Send(to, frame), Send(to, frame, extra=True)]
        else:
            items = [Send(to, frame)]
        return items if late is None else [*items, Send(to, late, extra=True)]

    def _hold(self, sink: str, item: Send, now: float, delay: float) -> None:
        # A link stays ordered: a frame with a short delay waits behind one with a long delay.
        if not delay and sink not in self._held:
            self._work.append(item)
        elif len(queue := self._held.setdefault(sink, deque())) < HELD_FRAMES:
            queue.append((now + delay, item))

    @property
    def due(self) -> float:
        return min(queue[0][0] for queue in self._held.values()) if self._held else inf

    def tick(self, now: float) -> None:
        for sink, queue in list(self._held.items()):
            while queue and queue[0][0] <= now:
                self._work.append(queue.popleft()[1])
            if not queue:
                del self._held[sink]
