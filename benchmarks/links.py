"""Narrow links: a scripted limit against the kernel's, the bytes sent, and the price of sending less."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from benchmarks.common import LAKE, TAXI, Figure, launch
from rqd_controller import simulate

PAIR = {
    "graph": {"complete": 2},
    "defence": "none",
    "nodes": {},
    "timing": {"mode": "patient", "deadline": 20},
}
HOSTS = {
    "controller": {"address": "10.0.9.1:7000"},
    "nodes": {str(n): {"address": f"10.0.0.{n + 1}:7000"} for n in (0, 1)},
}
TCP_HEADERS = 66
# Two nodes, each in a network namespace, on one limited link. Each has a free link to the controller.
TESTBED = """
mount -t tmpfs none /run
ip link set lo up && ip address add 10.0.9.1/32 dev lo
ip netns add n0 && ip netns add n1
ip link add name radio netns n0 type veth peer name radio netns n1
for n in 0 1; do
    ip link add name down$n up type veth peer name uplink netns n$n
    ip route add 10.0.1.$((n + 1)) dev down$n
    ip netns exec n$n sh -ec "
        sysctl -qw net.ipv6.conf.all.disable_ipv6=1
        ip address add 10.0.0.$((n + 1))/24 dev radio && ip link set radio up
        ip address add 10.0.1.$((n + 1))/32 dev uplink && ip link set uplink up
        ip route add 10.0.9.1 dev uplink
        tc qdisc add dev radio root tbf rate $1 burst 1600 limit 200000"
    ip netns exec n$n "$0" -m rqd_node site/nodes/$n 2>/dev/null &
done
"$0" -m rqd_controller.controller site/controller 2>/dev/null &
"$0" -m rqd_controller collect site --wait --dismiss --no-report --json --out run
wait
ip -n n0 -json -statistics link show radio >radio.json
"""


def between_namespaces(experiment, bits):
    """The result, and what the interface of node 0 counted. The namespaces vanish with the process."""
    with TemporaryDirectory(prefix="rqd-benchmark-") as folder:
        Path(folder, "experiment.json").write_text(json.dumps(experiment | HOSTS))
        deploy = ["-m", "rqd_controller", "deploy", "bundles", "experiment.json", "--out", "site"]
        subprocess.run([sys.executable, *deploy], cwd=folder, check=True, capture_output=True)
        testbed = ["unshare", "--net", "--mount", "--pid", "--fork", "sh", "-ec", TESTBED]
        done = subprocess.run(
            [*testbed, sys.executable, f"{bits}bit"], cwd=folder, check=True, stdout=subprocess.PIPE
        )
        return json.loads(done.stdout), json.loads(Path(folder, "radio.json").read_text())[0]["stats64"]["tx"]


def bandwidth(repeats):
    if os.geteuid() or not shutil.which("tc"):
        print("| A real limit on bandwidth | skipped | | It needs root and iproute2. |")
        return
    for name, world, sweeps, bits in (("Taxi", TAXI, 40, 1_000_000), ("FrozenLake", LAKE, 400, 250_000)):
        experiment = world | PAIR | {"sampling": {"sweeps": sweeps}}
        real, counted = between_namespaces(experiment, bits)
        scripted = launch(experiment | {"faults": [{"kind": "bandwidth", "rate": bits}]})
        yield Figure(
            f"Time of {name} sweeps at a scripted {bits // 1000:,} kbit/s, against a real limit",
            scripted["seconds"] / real["seconds"],
            0.8,
            1.2,
            f"{scripted['seconds']:.1f} s against {real['seconds']:.1f} s",
        )
        sent = real["nodes"]["0"]["bytes_sent"]["neighbours"]
        stream = counted["bytes"] - TCP_HEADERS * counted["packets"]
        measure = "`bytes_sent` there, against the interface's count less the packets' headers"
        yield Figure(measure, sent / stream, 0.95, 1.05, f"{sent:,} against {stream:,}")


def reports(repeats):
    """Two runs of different lengths, so that the start and the handing in of records cancel."""
    paced = LAKE | {"timing": {"pace": 10, "mode": "wary"}, "record": {"snapshots": 1}}
    short, long = (
        launch(paced | {"sampling": {"walk": steps}})["nodes"]["0"]["bytes_sent"]["controller"]
        for steps in (3, 12)
    )
    daily = (long - short) / 9 * 8640 / 1e6
    yield Figure("MB a day from a node to the controller, at a pace of 10 s", daily, None, 10, "from 9 steps")


def exchanges():
    """The table of docs/long-runs.md."""
    print("| `every` | Bytes that a node sends | Policy loss | Bias | Disagreement |\n" + "|---" * 5 + "|")
    for every in (1, 2, 5, 10, 25, 50):
        changes = {"defence": "screen", "nodes.6.attack": "constant", "exchange.every": every}
        results = [simulate(settings=changes | {"seed": seed}, keep=False) for seed in range(1, 6)]
        sent = mean(sum(result.nodes["0"]["bytes_sent"].values()) for result in results)
        figures = (mean(r.summary[key] for r in results) for key in ("policy_loss", "bias", "disagreement"))
        print(
            f"| {every} | {sent / 1000:,.0f} kB |",
            " | ".join(f"{each:.3f}" for each in figures),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    exchanges()
