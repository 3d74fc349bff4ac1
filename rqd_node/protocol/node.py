"""The node as a state machine: its events, and its way through the run's blocks."""

from collections import deque
from math import inf
from typing import Any

from rqd_node.arrays import Floats
from rqd_node.config import NodeConfig
from rqd_node.errors import Refusal
from rqd_node.learning.agent import Agent, State
from rqd_node.learning.block import Block
from rqd_node.limits import BURST, WINDOW
from rqd_node.protocol.amendments import Amendment, amended
from rqd_node.protocol.checkpoint import RecoveredState
from rqd_node.protocol.entries import Finished, Started
from rqd_node.protocol.exchange import Exchange
from rqd_node.protocol.frames import LAST_INCARNATION
from rqd_node.protocol.halts import Halts
from rqd_node.protocol.joining import Boundary, Joining, is_offer
from rqd_node.protocol.messages import Notice
from rqd_node.protocol.orders import NodeOrders
from rqd_node.protocol.readings import Readings
from rqd_node.protocol.recorder import Recorder
from rqd_node.protocol.reporter import Reporter
from rqd_node.protocol.role import Role
from rqd_node.protocol.standing import Standing
from rqd_node.protocol.uplink import Uplink
from rqd_node.protocol.work import Amend, Append, Log, Rewire, Work


class Node:
    """One node of a run, from the start of its process to the end. It touches no socket, clock or file.

    The shell passes each event to a `receive_` or `handle_` method, with the time `now` in seconds. After
    each event, the shell does the items of `work` in order, empties that list, calls `handle_work_done`, and
    sets a timer for `due`.

    A node's life goes like this:

    1. Its link to the controller comes up, and it sends a report.
    2. The controller answers with a notice. The node begins an *incarnation*, which is its name for one start
       of its process, and asks for the blocks from its checkpoint on.
    3. For each block, `Exchange` goes through the rounds. A round waits for the neighbours' frames, so most
       of the learning happens inside `receive_frame`. After the block, the node reports again.
    4. After the last block, it records its final state and is `standing.finished`.

    A node that joins a running network waits between the steps 1 and 2, until `Joining` has its first table.
    A node that leaves does so between two blocks, and is `standing.retired` from then on.
    """

    def __init__(
        self,
        config: NodeConfig,
        costs: Floats,
        initial: State,
        recovered: RecoveredState,
        attack: dict[str, Any] | None = None,
    ) -> None:
        """Make a node that goes on from what it has `recovered` from its disk, or else from `initial`.

        `costs` are its mean costs, as `PrivateCosts` takes them. An `attack` makes it a liar from this start
        on, whatever the plan says.
        """
        config = amended(config, recovered.amendments)
        saved = recovered.checkpoint.progress
        self.work: list[Work] = []
        self.standing = Standing(config, saved.blocks, saved.position, saved.round, saved.finished)
        self.standing.amendments = recovered.amendments
        self.notice = Notice(phase="waiting")
        """The latest notice from the controller."""
        self.counters = recovered.checkpoint.counters
        self.agent = Agent(config, costs, recovered.checkpoint.arrays or initial)
        self.agent.aggregator.suspicion.restore(config.senders, recovered.checkpoint.suspicion)

        standing = self.standing
        self._exchange = Exchange(config, self.agent, self.counters, saved.round, self.work)
        self._role = Role(standing, self._exchange, self.agent.costs, self.work, saved, attack)
        self._recorder = Recorder(standing, self.agent, self._exchange, self._role, self.counters, self.work)
        self._halts = Halts(standing, recovered.fired, self._recorder, self.work)
        self._uplink = Uplink(standing, self.work)
        self._reporter = Reporter(standing, self.agent, self._exchange, self.counters, self._uplink)
        self._readings: Readings | None = None
        if config.sensor:
            params = config.params
            self._readings = Readings(params.timing.pace, recovered.readings, self.work, params.learning)

        self._bundled = config
        """The configuration with its amendments, but without any of the operator's orders."""
        self._recovered = recovered
        self._is_wary = config.params.timing.mode == "wary"
        self._orders = NodeOrders()
        self._blocks: deque[Block] = deque()
        """The blocks that have arrived and not ended. The first is the one that is being learned."""
        self._resume_at = inf
        """When to go on after a burst of rounds."""
        self._has_had_notice = False
        self._takes_offers = config.joins_at is not None
        self._joining = Joining(standing)
        self._joined_at: int | None = None
        """The position at which this process joined the network, if it did."""
        self._rewiring = config.rewiring_at(standing.position)
        """The rewiring that the shell's connections follow."""
        standing.joining = self._takes_offers and not recovered.checkpoint.arrays and not standing.retired

    # Events

    def receive_frame(self, sender: int, frame: bytes, now: float) -> bool:
        """Take a frame from `config.senders[sender]`.

        Returns False if neither `work` nor `due` has changed, so that the shell may skip looking at them.
        """
        if self._takes_offers and is_offer(frame):
            self._receive_offer(sender, frame, now)
            return True
        if self._exchange.receive_frame(sender, frame, now):
            self._advance(now)
            return True
        # In `wary` mode, each frame can bring the end of the wait closer.
        return self._is_wary

    def receive_message(self, message: Notice | Block, now: float) -> None:
        """Take a notice or a block from the controller."""
        if not self._uplink.hold_if_delayed(message, now):
            self._handle_message(message, now)

    def receive_reading(self, position: int, reading: float | str, now: float) -> None:
        """Take the shell's answer to `ReadSensor`: a cost, "failed" or "stale"."""
        assert self._readings is not None
        self._readings.record(position, reading)
        self._advance(now)

    def handle_controller_up(self, now: float) -> None:
        """The link to the controller has come up, perhaps not for the first time."""
        self._report(now, ask=True)

    def handle_links_up(self, now: float) -> None:
        """The links to all nodes that hear this one have come up."""
        self._reporter.links_are_up = True
        self._report(now)

    def handle_work_done(self, now: float) -> None:
        """The shell has done the work. If that opened a round, the wait for neighbours starts only now."""
        self._exchange.wait.restart(now)

    def handle_resume(self, now: float) -> None:
        """A scripted pause is over."""
        self._halts.with_shell = False
        self._advance(now)

    def handle_timer(self, now: float) -> None:
        """The time `due` has come. Calling this earlier does no harm."""
        self._exchange.tick(now)
        for message in self._uplink.tick(now):
            self._handle_message(message, now)
        self._join_if_ready(now)
        self._advance(now)
        if now >= self._reporter.due:
            self._report(now, ask=not self.standing.incarnation)

    def handle_stop(self, now: float) -> None:
        """The process is about to end. Record what was learned up to the last whole block."""
        if self.standing.is_learning:
            self._recorder.snapshot(now)
            self._recorder.checkpoint(now)

    @property
    def due(self) -> float:
        """The time at which the shell must call `handle_timer`, or infinity."""
        return min(
            self._exchange.due, self._reporter.due, self._resume_at, self._uplink.due, self._joining.due
        )

    @property
    def awaited(self) -> int:
        """How many frames the open round still waits for."""
        return len(self._exchange.wait.awaited)

    @property
    def round(self) -> int:
        """The number of the round that is open, or else of the next one."""
        return self._exchange.round

    # Messages from the controller

    def _handle_message(self, message: Notice | Block, now: float) -> None:
        if isinstance(message, Notice):
            self._handle_notice(message, now)
        else:
            self._handle_block(message, now)

    def _handle_notice(self, notice: Notice, now: float) -> None:
        self.notice = notice
        self._has_had_notice = True
        is_next = notice.amended == len(self.standing.amendments)
        if notice.amendments and is_next and self._bundled.controllable:
            self._handle_amendments(notice.amendments, now)
        if notice.orders is not None and notice.orders.revision != self._orders.revision:
            self._handle_orders(notice.orders.after(self._orders).allowed(self._bundled), now)
        if notice.peek is not None:
            self._reporter.want_table_at(notice.peek)
        if self._readings:
            self._readings.receive_notice(notice, now)
        if self.standing.joining:
            return
        if not self.standing.incarnation:
            self._begin_incarnation(now)
            if not self.standing.is_learning:
                return
        if self._keep_state_if_asked(now):
            self._report(now)
        if notice.sent > self._next_wanted:
            # A block was lost on the way, as happens when the link reconnects.
            self._report(now, ask=True)
        if self._exchange.liar:
            self._exchange.stop_waiting_for(self._role.unplanned_liars(notice))
        self._advance(now)

    def _handle_amendments(self, amendments: tuple[Amendment, ...], now: float) -> None:
        standing = self.standing
        standing.amendments += amendments
        self._bundled = amended(self._bundled, amendments)
        standing.config = self._orders.applied_to(self._bundled)
        self.agent.rewire(self._bundled)
        newcomers = {name for amendment in amendments for name in amendment.newcomers}
        rekeyed = {name for amendment in amendments for name in amendment.rekeyed}
        self._exchange.rewire(self._bundled, newcomers, rekeyed)
        self._exchange.links.faults = standing.config.link_faults
        self._uplink.load_faults()
        self.work += [Amend(), Log(f"the network changes: amendment {len(standing.amendments)} is taken")]
        self._report(now)

    def _handle_orders(self, orders: NodeOrders, now: float) -> None:
        standing = self.standing
        self._orders = orders
        standing.config = orders.applied_to(self._bundled)
        self._exchange.links.faults = standing.config.link_faults
        self._uplink.load_faults()
        if not standing.incarnation:
            self._role.reload()
        self._halts.receive_orders(orders.halts)
        if standing.incarnation:
            self._report(now)

    def _handle_block(self, block: Block, now: float) -> None:
        # The controller sends at most WINDOW blocks beyond the last report. This bound only limits the damage
        # of one that does not.
        has_room = len(self._blocks) <= 2 * WINDOW
        if not (self.standing.is_learning and has_room and block.number == self._next_wanted):
            return
        expected_start = self._blocks[-1].end if self._blocks else self.standing.position
        if block.start != expected_start:
            self.counters.rejected["bad_block"] += 1
            return
        self._blocks.append(block)
        if self._readings:
            self._readings.receive_block(block, now)
        self._advance(now)

    @property
    def _next_wanted(self) -> int:
        """The number of the first block that has not arrived."""
        return self.standing.blocks + len(self._blocks)

    def _begin_incarnation(self, now: float) -> None:
        standing = self.standing
        recovered = self._recovered
        # The controller remembers incarnations that a replaced disk has forgotten.
        latest = max(recovered.incarnations, self.notice.seen)
        if standing.finished or standing.retired:
            # The node only hands in its records, and does that under its last number.
            standing.incarnation = max(latest, 1)
            self._report(now)
            return

        standing.incarnation = min(latest + 1, LAST_INCARNATION)
        self._role.outrank_turns(until=self.notice.position)
        started = Started(
            start=standing.position,
            round=standing.round,
            run=standing.config.params.run,
            node=standing.config.name,
            parent=recovered.checkpoint.progress.incarnation,
            attack=self._role.settings,
            head=self.notice.position,
            lost=self.notice.seen > recovered.incarnations,
        )
        self.work.append(Append(started))
        if standing.config.rewirings:
            self.work.append(Rewire())
        if standing.incarnation > 1:
            self.work.append(Log(f"start {standing.incarnation}: resuming at position {standing.position}"))
        self._recorder.schedule_checkpoint(now)
        if self._role.is_by_hand:
            # A node stays a liar across restarts, also if the next start has no `--attack`.
            self._recorder.checkpoint(now)
        self._report(now, ask=True)

    # Joining and leaving

    def _receive_offer(self, sender: int, frame: bytes, now: float) -> None:
        # Offers go on for a moment after the node has joined.
        if not self.standing.joining:
            return
        try:
            self._joining.receive_offer(self.standing.config.senders[sender], frame, now)
        except Refusal as refusal:
            self.counters.rejected[refusal.args[0]] += 1
        self._join_if_ready(now)

    def _join_if_ready(self, now: float) -> None:
        standing = self.standing
        start = self._joining.start(now)
        if start is None:
            return
        self._joining = Joining(standing)
        if not self._has_had_notice:
            # Only the controller knows which start of the node this is. The offers will come again.
            return
        standing.joining = False
        standing.blocks, standing.position, standing.round = start.boundary
        self._joined_at = standing.position
        self._exchange.round = standing.round
        self.agent.join_from(start.state)
        self._begin_incarnation(now)
        # The replay starts from this snapshot.
        self._recorder.snapshot(now, whole=True)
        self._recorder.checkpoint(now)
        self.work.append(Log(f"joined at position {standing.position}"))

    def _follow_network(self) -> None:
        """Before a block: have the connections follow a rewiring, and offer the table to joining nodes."""
        standing = self.standing
        rewiring = standing.config.rewiring_at(standing.position)
        if rewiring is not self._rewiring:
            self._rewiring = rewiring
            self.work.append(Rewire())
        # Whether one new node's offer reached another in time would be a matter of luck.
        if self.notice.joining and self._joined_at != standing.position:
            boundary = Boundary(standing.blocks, standing.position, standing.round)
            for receiver in standing.config.neighbours_at(standing.position).out_neighbours:
                if receiver in self.notice.joining:
                    self._exchange.offer(receiver, boundary)

    def _leave(self, now: float) -> None:
        standing = self.standing
        if self._exchange.tampering:
            self._exchange.tampering.stop()
        self._recorder.snapshot(now)
        self._recorder.checkpoint(now)
        standing.retired = True
        self.work.append(Log(f"left the network at position {standing.position}"))
        self.work.append(Rewire())
        self._report(now)

    # Blocks

    def _advance(self, now: float) -> None:
        """Close rounds and begin blocks, until the node has to wait for something."""
        exchange = self._exchange
        self._resume_at = inf
        for _ in range(BURST):
            if not exchange.rounds_left:
                if not self._prepare_for_block(now):
                    return
                self._begin_block(now)
            if exchange.wait.awaited:
                return
            exchange.close_round(now)
            if not exchange.rounds_left:
                self._end_block(now)
        # A node that catches up must let its frames out now and then, and look at its sockets.
        self._resume_at = now

    def _prepare_for_block(self, now: float) -> bool:
        """Do what is due between two blocks. Returns whether the next block can begin.

        If it cannot, a later event calls this again at the same position. No step is then done twice.
        """
        standing = self.standing
        if not standing.is_learning or self._halts.hold_node:
            return False
        if self.notice.end is not None and standing.blocks >= self.notice.end:
            # The operator has stopped the run before its planned end.
            self._finish(now)
            return False
        if self._role.obey_swap(self.notice):
            self._recorder.checkpoint(now)
            self._report(now)

        # What follows is tied to a position, and is due only once the controller has sent a block from there.
        if not self._blocks:
            return False
        if standing.is_due_to_leave:
            self._leave(now)
            return False
        if self._halt_if_due(now):
            return False
        if self._readings and not self._readings.has(standing.position):
            return False
        self._take_turns(now)
        return True

    def _halt_if_due(self, now: float) -> bool:
        """Carry out a kill or a pause, the operator's before the script's. Returns whether one was due."""
        ordered = self._halts.obey_order(now)
        if ordered is None:
            return self._halts.follow_script(now)
        if ordered.kind == "pause":
            # After a kill, the next process reports.
            self._report(now)
        return True

    def _take_turns(self, now: float) -> None:
        """Start or stop lying, as is due at this position."""
        while turn := self._role.take_turn():
            if turn.attack is None:
                # The judge needs the table with which a former liar counts as regular again.
                self._recorder.snapshot(now, returned=True)

    def _begin_block(self, now: float) -> None:
        incarnation = self.standing.incarnation
        if self._recorder.run_began is None:
            self._recorder.run_began = now - (self.notice.elapsed if incarnation > 1 else 0.0)
        self._follow_network()
        block = self._blocks[0]
        self.agent.begin(block, self._take_reading())
        self._exchange.begin_block(block, incarnation, self._role.accomplices(self.notice), now)

    def _take_reading(self) -> float | None:
        """The sensor's reading for the next step, NaN if it gave none, or None if there is no sensor."""
        if self._readings is None:
            return None
        reading, why_missing = self._readings.take(self.standing.position)
        if why_missing:
            self.counters.readings_replaced[why_missing] += 1
        else:
            self._reporter.note_reading(reading)
        return reading

    def _end_block(self, now: float) -> None:
        standing = self.standing
        block = self._blocks.popleft()
        self.agent.end()
        standing.blocks += 1
        standing.position = block.end
        standing.round = self._exchange.round
        if block.end == standing.config.params.length:
            self._finish(now)
            return
        if block.snapshot:
            self._recorder.snapshot(now)
        self._keep_state_if_asked(now)
        if now >= self._recorder.checkpoint_due:
            self._recorder.checkpoint(now)
        self._reporter.send_table_if_wanted(now)
        if standing.config.params.greedy and standing.blocks % standing.config.params.vote_interval == 0:
            self._reporter.vote(now)
        self._report(now)

    def _keep_state_if_asked(self, now: float) -> bool:
        """Record the whole state if the operator wants it at this position. Returns whether that is so."""
        standing = self.standing
        if self.notice.keep != standing.position or not standing.is_learning:
            return False
        if self._reporter.kept != standing.position:
            self._reporter.kept = standing.position
            self._recorder.snapshot(now, whole=True)
            # With a checkpoint, no restart goes back behind what the operator has collected.
            self._recorder.checkpoint(now)
        return True

    def _finish(self, now: float) -> None:
        standing = self.standing
        standing.finished = True
        if self._exchange.tampering:
            self._exchange.tampering.stop()
        self.work.append(Append(Finished(end=standing.position, round=standing.round)))
        self._recorder.snapshot(now)
        self._recorder.checkpoint(now)
        self.work.append(Log(f"finished after {standing.round} rounds"))
        self._report(now)

    def _report(self, now: float, ask: bool = False) -> None:
        """Send a report. With `ask`, the controller sends again from the first block that has not arrived."""
        halt = self._halts.obeyed
        self._reporter.report(
            self.notice,
            ask=self._next_wanted if ask and not self.standing.joining else None,
            orders=self._orders.revision,
            halted=halt.id if halt else None,
            now=now,
        )
