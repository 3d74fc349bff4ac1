"""Faults given by hand to real daemons, and the record of them."""

import asyncio
import json
import shutil
import signal
import sys
from contextlib import contextmanager

import pytest
import yaml
from support.boards import await_metric, local
from support.by_hand import CONTROLLER, PATIENCE, Daemon, by_hand, rqd, small_experiment, tables, until
from support.lab import replayed

from rqd_controller import simulate
from rqd_controller.controller.order_log import OrderedFault
from rqd_controller.controller.orders import Order
from rqd_controller.deploy.session import session
from rqd_node.bundle import NodeBundle, read_bundle, read_secret
from rqd_node.daemon.command import Logger
from rqd_node.daemon.sockets import Dialler, Transport
from rqd_node.errors import InputError

ENDLESS = {"sampling": {"sweeps": 100_000}, "graph": {"complete": 5}, "timing": {"pace": "10ms"}}


def drive(folder, script):
    """Run `script(s, wait)` with a session. `wait` returns the first status that meets a condition."""

    async def main():
        async with asyncio.timeout(PATIENCE), session(folder, patient=True) as s:

            async def wait(condition):
                if isinstance(condition, dict):
                    beyond = condition["from"] + 20
                    return await wait(lambda status: status["position"] > beyond)
                while not condition(status := (await s.status()).as_json()):
                    await asyncio.sleep(0.05)
                return status

            await wait(lambda status: status["position"] > 10)
            return await script(s, wait)

    return asyncio.run(main())


@contextmanager
def running(folder, experiment):
    (folder / "net.json").write_text(json.dumps(experiment))
    command = [
        sys.executable,
        "-m",
        "rqd_controller",
        "run",
        folder / "net.json",
        "--out",
        folder / "run",
        "--no-report",
    ]
    launcher = Daemon(command, folder / "launcher.log")
    try:
        until((folder / "run/controller/account.json").exists, lambda: launcher.log)
        yield launcher
    finally:
        launcher.kill()
        print(launcher.log, *(log.read_text() for log in folder.glob("run/**/log")))


def assert_repeats(folder):
    again = simulate(folder / "as-run.yaml", out=folder.with_name("again"), report=False)
    assert {name: q.tobytes() for name, q in tables(folder).items()} == {
        n: q.tobytes() for n, q in tables(again.folder).items()
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampling",
    [{"sweeps": 100_000}, pytest.param({"walk": 100_000}, marks=pytest.mark.slow)],
    ids=["sweeps", "walk"],
)
def test_orders_on_links_and_swaps_repeat_bit_for_bit(tmp_path, sampling):
    async def script(s, wait):
        await wait(await s.swap("4", "honest"))
        await wait(lie := await s.swap("1", {"kind": "constant"}))
        # The accusers may report a block before the liar does.
        status = await wait(lambda status: status["nodes"]["1"]["suspect"] and status["nodes"]["1"]["attack"])
        assert [name for name, node in status["nodes"].items() if node["attack"]] == ["1"]
        await wait(await s.heal(lie["id"]))
        await wait(await s.swap("2", "aimed"))
        await wait(await s.fault({"kind": "drop", "rate": 0.3, "burst": 3}))
        await wait(await s.fault({"kind": "partition", "groups": [[0, 1]]}))
        while not (figures := await s.figures()):
            await asyncio.sleep(0.1)
        assert figures.disagreement > 0 and figures.policy_loss >= 0 and len(figures.policy) == 4
        assert (await s.status()).nodes["0"].missed_from["3"] > 0
        await wait(await s.heal(lie["id"] + 3))

    experiment = ENDLESS | {"sampling": sampling, "nodes": {4: {"attack": "edge"}}, "defence": "screen"}
    with running(tmp_path, small_experiment(**experiment)) as launcher:
        drive(tmp_path / "run", script)
        assert rqd("stop", tmp_path / "run").returncode == 0
        assert launcher.wait() == 0
    result = replayed(tmp_path / "run")
    assert [event["kind"] for event in result.events] == ["swap"] * 3 + ["drop", "partition"]
    assert "order 5 ends at position" in (tmp_path / "run/controller/log").read_text()
    assert_repeats(tmp_path / "run")


@pytest.mark.slow
def test_kills_and_pauses_can_be_healed_or_retire_a_node(tmp_path):
    def state(name, wanted, restarts=0):
        return lambda status: (
            (status["nodes"][name]["state"], status["nodes"][name]["restarts"]) == (wanted, restarts)
        )

    async def script(s, wait):
        kill, pause = (
            await s.fault({"kind": "kill", "node": 1}),
            await s.fault({"kind": "pause", "node": 2, "for": "1h"}),
        )
        await wait(state("1", "killed"))
        await wait(state("2", "paused"))
        assert (await s.heal())["healed"] == [kill["id"], pause["id"]]
        await wait(state("1", "running", 1))
        await s.fault({"kind": "kill", "node": 0, "restart_after": "100ms"})
        await wait(state("0", "running", 1))
        await s.fault({"kind": "kill", "controller": True, "restart_after": 0})
        await wait(lambda status: status["restarts"] == 1)
        await s.fault({"kind": "kill", "node": 3})
        await wait(state("3", "killed"))
        await s.operator.ask("stop")

    with running(
        tmp_path, small_experiment(**ENDLESS | {"timing": {"pace": "10ms", "deadline": 1}})
    ) as launcher:
        drive(tmp_path / "run", script)
        assert launcher.wait() == 0
    assert replayed(tmp_path / "run").regular == list("0124")
    faults = yaml.safe_load((tmp_path / "run/as-run.yaml").read_text())["faults"]
    assert [f["kind"] for f in faults if f["note"] == "by hand"] == [
        "kill",
        "pause",
        "kill",
        "kill",
        "kill",
        "stop",
    ]
    assert simulate(tmp_path / "run/as-run.yaml", out=tmp_path / "again", report=False).regular == list(
        "0124"
    )


WRONG = [
    ({"kind": "drop", "rate": 2}, "rate: 2 is out of range"),
    ({"kind": "drp"}, 'Did you mean "drop"'),
    ({"kind": "kill", "node": 9}, 'no node "9"'),
    ({"kind": "drop", "from": 1}, "past 1"),
    ({"kind": "swap", "node": 1, "attack": {"python": "absent:make"}}, 'no module "absent"'),
    ({"kind": "costs"}, "only the file"),
]


@pytest.mark.slow
def test_orders_outlast_the_controller_and_a_nodes_disk_and_wrong_ones_change_nothing(tmp_path):
    async def refusals(s, _):
        for fault, words in WRONG:
            with pytest.raises(InputError, match=words):
                await s.fault(fault)
        assert (await s.status()).faults == []

    with by_hand(tmp_path, small_experiment(**ENDLESS, controllable=True)) as site:
        site.start_all()
        drive(site.folder, refusals)
        answer = site.ask("fault", "{kind: drop, rate: 1, links: [[0, 1]]}")
        site.daemons[CONTROLLER].kill()
        site.daemons["0"].kill()
        shutil.rmtree(site.bundle("0") / "state")
        site.start(CONTROLLER), site.start("0")
        before = site.status(
            lambda s: (
                s["nodes"]["0"]["restarts"]
                and s["nodes"]["0"]["position"] > s["nodes"]["1"]["position"] - 20 > answer["from"]
            )
        )
        missed = site.reach(before["position"] + 60)["nodes"]["1"]["missed"]
        assert missed >= before["nodes"]["1"]["missed"] + 40
        assert "Fault 1, from" in rqd("status", site.folder).stdout
        assert rqd("heal", site.folder).stdout.startswith("Healed 1, from position")


def test_a_deployment_takes_no_orders_by_default_and_never_from_a_nodes_key(tmp_path):
    async def with_a_nodes_key(site):
        bundle = read_bundle(site.bundle("1"), NodeBundle)
        transport = Transport(bundle.public_key, read_secret(site.bundle("1")), Logger("text"))
        order = Order(
            id=1, command="fault", fault=OrderedFault(token="t", fault={"kind": "kill"}, label="", node="0")
        )
        link = Dialler(transport, bundle.controller, "", 8, lambda: link.send(order.encode()), print, 9999)
        await asyncio.to_thread(await_metric, metrics, 'rqd_rejected_total{reason="bad_message"}')
        transport.close()

    with by_hand(tmp_path, small_experiment(**ENDLESS)) as site:
        site.start(CONTROLLER, "--metrics", metrics := local())
        done = rqd("fault", site.folder, "drop")
        assert (done.returncode, "controllable: true" in done.stderr) == (2, True)
        asyncio.run(with_a_nodes_key(site))
        assert site.status()["faults"] == []


@pytest.mark.slow
def test_an_outage_from_outside_is_on_the_timeline_and_marked(tmp_path):
    with by_hand(
        tmp_path, small_experiment(**ENDLESS | {"timing": {"pace": "10ms", "deadline": 0.5}})
    ) as site:
        site.start_all()
        start = site.reach(20)["position"]
        site.daemons["2"].process.send_signal(signal.SIGSTOP)
        site.daemons[CONTROLLER].says('node "2" has fallen silent')
        site.daemons[CONTROLLER].says('does not hear "2"')
        site.daemons["2"].process.send_signal(signal.SIGCONT)
        site.reach(site.status()["position"] + 30)
        site.ask("stop")
        events = site.collect()["events"]
    assert any(
        e["kind"] == "outage" and "2 → 0" in e["label"] and e["start"] >= start - 50 for e in events
    ), events
    assert "nearest fault" in (site.run / "as-run.yaml").read_text()
    assert simulate(site.run / "as-run.yaml", out=tmp_path / "again", report=False).verdict == "pass"
