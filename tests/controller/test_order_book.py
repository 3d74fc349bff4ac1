"""Many orders: what they mean for each node, and what one more costs."""

import random
import sys

import pytest
from support.by_hand import small_experiment
from support.desk import controller_for, controller_of

from rqd_controller.controller.order_log import OrderedFault, by_node
from rqd_controller.controller.state import LATER_ORDERS, RunState, with_later_orders
from rqd_controller.controller.work import Deliver, Save, SaveOrder
from rqd_controller.deploy.order_builder import make_order
from rqd_controller.experiment.loader import load
from rqd_controller.experiment.planner import make_plan
from rqd_node.errors import InputError
from rqd_node.limits import ORDERS
from rqd_node.protocol.messages import Notice, Report
from rqd_node.protocol.orders import NodeOrders
from rqd_node.protocol.records import MAGIC


def attack_at(position, name, scripted, orders):
    """By the book: of the swaps that hold, the one that started last, and of those the latest order."""
    turns = [turn for turn in scripted.get(name, ()) if turn.at <= position]
    rivals = [(turn.at if turn.since is None else turn.since, 0, turn.attack) for turn in turns[-1:]]
    rivals += [
        (order.start, order.id, order.attack)
        for order in orders
        if order.node == name and order.start <= position and (order.until is None or position < order.until)
    ]
    return max(rivals, key=lambda rival: rival[:2], default=(0, 0, None))[2]


@pytest.mark.parametrize("seed", range(20))
def test_swaps_that_come_and_go_give_each_node_the_right_turns(seed):
    script = [{"kind": "swap", "node": 0, "at": 10, "until": 40, "attack": "split"}]
    plan = make_plan(load(small_experiment(faults=script, sampling={"sweeps": 60, "block": 1})))
    scripted = {"0": plan.nodes["0"].attacks}
    book = controller_for(plan).book
    held = dict.fromkeys("01", NodeOrders())
    chance = random.Random(seed)
    for head in sorted(chance.choices(range(50), k=60)):
        # A node misses some notices, and is sent only what has changed since the last that it took.
        name = chance.choice("01")
        if sent := book.for_node(name, Report(incarnation=1, done=0, orders=held[name].revision)):
            held[name] = sent.after(held[name])
            assert held[name] == book.for_node(name, Report(incarnation=1, done=0))
        if book.in_force(head) and chance.random() < 0.3:
            book.end(chance.choice(book.in_force(head)), head, 0.0)
            continue
        start = head + chance.choice([0, 0, 3, 8])
        order = OrderedFault(
            token=str(len(book.orders)),
            fault={"kind": "swap"},
            label="",
            node=chance.choice("01"),
            attack=chance.choice([None, {"kind": "constant", "value": len(book.orders)}]),
            start=start,
            until=chance.choice([None, start + 1, start + 9]),
            planned=scripted,
        )
        book.add(order, head)

    for name, afresh in by_node(book.orders, "01", 60).items():
        sent = book.for_node(name, Report(incarnation=1, done=0))
        assert (sent.attacks, sent.roles) == (afresh.attacks, afresh.roles)
        for position in range(60):
            turns = [turn.attack for turn in sent.attacks if turn.at <= position]
            assert (turns[-1] if turns else None) == attack_at(position, name, scripted, book.orders)


def test_an_order_that_would_leave_no_regular_node_changes_nothing():
    controller = controller_of(graph={"complete": 2})
    swaps = [
        OrderedFault(token=name, fault={"kind": "swap"}, label="", node=name, attack={"kind": "split"})
        for name in "01"
    ]
    controller.book.add(swaps[0], 0)
    with pytest.raises(InputError, match="no regular node"):
        controller.book.add(swaps[1], 0)
    assert (controller.book.finishers(), controller.book.revision) == ({"1"}, 1)


def test_orders_since_the_last_checkpoint_are_recovered_up_to_a_torn_one(tmp_path):
    controller = controller_of()
    for token in "ab":
        controller.order(OrderedFault(token=token, fault={"kind": "drop"}, label=""), 0.0)
    controller.heal(1, 0.0)
    records = b"".join(item.change.encode() for item in controller.work if isinstance(item, SaveOrder))
    (tmp_path / LATER_ORDERS).write_bytes(MAGIC + records + records[:20])
    recovered = with_later_orders(RunState(run="a run"), tmp_path)
    assert (list(recovered.orders), recovered.revision) == (controller.book.orders, 3)


class Bench:
    """A controller whose nodes keep up with it, and take each notice."""

    def __init__(self):
        self.experiment = load(small_experiment(sampling={"sweeps": 10**6, "block": 1}, controllable=True))
        self.plan = make_plan(self.experiment)
        self.controller = controller_for(self.plan)
        self.revision = 0

    def step(self):
        """Let the nodes report, and return the bytes that the controller then writes and sends."""
        controller = self.controller
        head = controller.source.head
        report = Report(incarnation=1, ready=True, done=head.number, position=head.position, ask=head.number)
        for name in self.plan.nodes:
            controller.receive_report(name, report.model_copy(update={"orders": self.revision}), 0.0)
        controller.handle_timer(0.0)
        self.revision = controller.book.revision
        size = 0
        for item in controller.work:
            if isinstance(item, Save):
                size += len(item.saved.encode())
            elif isinstance(item, SaveOrder):
                size += len(item.change.encode())
            elif isinstance(item, Deliver) and isinstance(item.message, Notice):
                size += len(item.message.encode())
        controller.work.clear()
        return size

    def give(self, order, heal):
        """Give a copy of the order. Returns the bytes that it costs."""
        stored = self.controller.order(order.model_copy(update={"token": str(self.revision)}), 0.0)
        size = self.step()
        if heal:
            self.controller.heal(stored.id, 0.0)
            size += self.step()
        return size


def count_calls(function):
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += event in ("call", "c_call")

    sys.setprofile(count)
    try:
        result = function()
    finally:
        sys.setprofile(None)
    return calls, result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "heal"),
    [
        ({"kind": "drop", "rate": 0.1, "links": [[0, 1]]}, True),
        ({"kind": "swap", "node": 1, "attack": "constant"}, True),
        ({"kind": "swap", "node": 1, "attack": "constant"}, False),
    ],
    ids=["drops", "swaps", "swaps that stay"],
)
def test_the_last_order_costs_what_the_tenth_did(fault, heal):
    bench = Bench()
    order = make_order(fault, bench.experiment, bench.plan)
    bench.step()
    costs = []
    for count in (9, ORDERS - 11):
        for _ in range(count):
            bench.give(order, heal)
        costs.append(count_calls(lambda: bench.give(order, heal)))
    (early_calls, early_bytes), (late_calls, late_bytes) = costs
    assert late_calls < 1.2 * early_calls
    assert late_bytes < 1.2 * early_bytes
