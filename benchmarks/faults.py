"""What one bad neighbour costs the others. Each figure is from one run, of at least 30 s."""

from benchmarks.common import LAKE, Figure, launch, regular
from rqd_node.protocol.records import read_records

SECONDS = 30
HEALTHY = LAKE | {"nodes": {}, "timing": {"mode": "wary"}}
TROUBLES = {
    "dead": ({"faults": [{"kind": "kill", "node": 6, "at": 10}]}, 0.8),
    "silent": ({"nodes": {"6": {"attack": "silent"}}}, 0.8),
    "slow": ({"nodes": {"6": {"attack": "slow"}}}, 0.4),
    "flood": ({"nodes": {"6": {"attack": "flood"}}}, 0.4),
}


def neighbours(repeats):
    sweeps, healthy = 1000, {"seconds": 0}
    while healthy["seconds"] < SECONDS:
        sweeps = round(1.15 * SECONDS * sweeps / (healthy["seconds"] or 1.15 * SECONDS))
        healthy = launch(HEALTHY | {"sampling": {"sweeps": sweeps}})
    for name, (changes, target) in TROUBLES.items():
        result = launch(HEALTHY | changes | {"sampling": {"sweeps": sweeps}})
        detail = f"{result['seconds']:.0f} s against {healthy['seconds']:.0f} s"
        speed = healthy["seconds"] / result["seconds"]
        yield Figure(f"Speed with a `{name}` neighbour, against none", speed, target, detail=detail)
        if name == "flood":
            yield Figure(
                "A node's peak memory under that flood, in MB", max(regular(result, "peak_rss_mb")), None, 100
            )


def _missed_at_each_snapshot(path):
    with path.open("rb") as file:
        return [sum(record.meta["tally"]["missed"].values()) for record in read_records(file)]


def recovery(repeats):
    def late_misses(folder):
        histories = [_missed_at_each_snapshot(path) for path in folder.glob("nodes/*/snapshots.1")]
        return {"late": sum(missed[-1] - missed[len(missed) // 2] for missed in histories)}

    pause = {"kind": "pause", "node": 6, "at": "5%", "resume_after": 3}
    result = launch(HEALTHY | {"faults": [pause], "sampling": {"sweeps": 10_000}}, then=late_misses)
    detail = f"{sum(regular(result, 'missed')):,} in the first half"
    yield Figure(
        "Frames missed in the second half of a run, after a pause of 3 s", result["late"], None, 0, detail
    )
