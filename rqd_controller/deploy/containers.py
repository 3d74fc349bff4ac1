"""What Compose and Kubernetes share: what each container runs, its limits and refusals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from rqd_controller.deploy.endpoints import DaemonSpec, daemon_specs, free_ports
from rqd_controller.deploy.image import write_context
from rqd_controller.deploy.resources import memory_bytes, requirements
from rqd_controller.experiment.bundles import Endpoint, Endpoints, copy_files, write_bundles
from rqd_controller.experiment.plan import Plan
from rqd_controller.schema.experiment import Experiment
from rqd_controller.schema.faults import Kill, Pause, Swap
from rqd_node.errors import InputError

USER = 10001
PORT = 7000
METRICS_PORT = 9100
HEALTH_CHECK = ("python", "-IS", "/opt/rqd/health.py", str(METRICS_PORT))
# The kernel's scheduler cannot hand out less.
LEAST_CPUS = 0.01
GIGABYTE = 1 << 30


@dataclass(frozen=True)
class Container:
    """One daemon, with what its container needs."""

    daemon: DaemonSpec
    memory: int
    """The memory limit, in bytes."""
    opens_hardware: bool
    """The daemon runs a sensor or a plant, which may be reached over a network."""

    @property
    def program(self) -> str:
        return "rqd-controller" if self.daemon.node is None else "rqd-node"


@dataclass(frozen=True)
class CommonFiles:
    """What `write_common` wrote: the bundles, and the sources of the two images."""

    bundles: dict[str | None, Path]
    """By node. The controller's is under None."""
    digest: str
    """A digest of what the images are built from, which is their tag."""
    slim_nodes: list[str]
    """The nodes that run in the nodes' image. Every other daemon needs the full one."""
    operator_port: int
    """Where the operator's bundle expects the controller, on loopback."""

    @property
    def image(self) -> str:
        return f"rqd:{self.digest}"

    @property
    def node_image(self) -> str:
        return f"rqd-node:{self.digest}"

    @property
    def nodes(self) -> dict[str, Path]:
        return {name: path for name, path in self.bundles.items() if name is not None}


def containers(experiment: Experiment, plan: Plan) -> list[Container]:
    """A container for each daemon, the controller first."""
    _refuse_faults(experiment, plan)
    return [_container(daemon, experiment, plan) for daemon in daemon_specs(experiment, plan)]


def _container(daemon: DaemonSpec, experiment: Experiment, plan: Plan) -> Container:
    if (daemon.entry.cpus or 1) < LEAST_CPUS:
        raise InputError(f"a container needs at least {LEAST_CPUS} cores. Allow more.", (*daemon.key, "cpus"))
    plug_in = experiment.world.plant if daemon.node is None else plan.nodes[daemon.node].sensor
    memory = memory_bytes(daemon.entry, daemon.key) or _default_memory(daemon, plan)
    return Container(daemon, memory, plug_in is not None)


def _default_memory(daemon: DaemonSpec, plan: Plan) -> int:
    """A limit far above any honest need. A peer that makes ZeroMQ hold more causes only a restart."""
    if daemon.node is None:
        peers = len(plan.nodes)
    else:
        peers = len(plan.nodes[daemon.node].senders) + len(plan.nodes[daemon.node].receivers)
    return GIGABYTE * (1 + 1024 * plan.params.space.pairs * (1 + peers) // GIGABYTE)


def _refuse_faults(experiment: Experiment, plan: Plan) -> None:
    """Each daemon carries out its own faults, so those of a program that is not ours would be skipped."""
    for index, fault in enumerate(experiment.faults):
        if isinstance(fault, Kill | Pause | Swap) and fault.node in plan.foreign:
            raise InputError(
                f'node "{fault.node}" is foreign, so nothing would carry out this {fault.kind}. '
                "Remove the fault, and do it to the node's container yourself.",
                ("faults", index),
            )
        is_final_kill = isinstance(fault, Kill) and fault.restart_after is None
        if is_final_kill and getattr(fault, "node", None) not in plan.nodes:
            raise InputError(
                "the records reach the judge through the controller, so it cannot stay dead. "
                "Add `restart_after`.",
                ("faults", index),
            )


def write_common(
    experiment: Experiment,
    plan: Plan,
    all_containers: list[Container],
    host: Callable[[DaemonSpec], str],
    out: Path,
) -> CommonFiles:
    """Write the bundles, in which each daemon is dialled at `host(daemon)`, and out/image."""
    daemons = [container.daemon for container in all_containers]
    places = {
        daemon.node: Endpoint(f"{host(daemon)}:{PORT}", f"*:{PORT}", f"*:{METRICS_PORT}")
        for daemon in daemons
    }
    port = next(free_ports())
    nodes = {name: places[name] for name in plan.nodes}
    # Compose takes any container's exit for the end, and Kubernetes would start it again. So all stay.
    layout = Endpoints(places[None], nodes, operator_dials=f"127.0.0.1:{port}", stay="everyone")
    written = write_bundles(experiment, plan, layout, out)
    bundles: dict[str | None, Path] = {None: written.controller}
    bundles.update(written.nodes.items())
    for daemon in daemons:
        copy_files(daemon.entry, daemon.key, experiment.folder, bundles[daemon.node])

    wanted = {daemon.node: requirements(daemon.entry, daemon.key) for daemon in daemons if not daemon.foreign}
    # A user's own code may import any library that came with rqd, without naming it in `requires`.
    slim = [name for name in plan.nodes if name in wanted and not any(bundles[name].glob("code/**/*.py"))]
    digest = write_context(out / "image", chain(*wanted.values()), chain(*(wanted[name] for name in slim)))
    return CommonFiles(bundles, digest, slim, port)


def common_notes(all_containers: list[Container], plan: Plan) -> Iterator[str]:
    entries = [container.daemon.entry for container in all_containers]
    if any(entry.address or entry.bind or entry.metrics for entry in entries):
        yield (
            "`address`, `bind` and `metrics` are not used in containers. Each daemon listens under its own "
            f"name on port {PORT}, and serves metrics on {METRICS_PORT}."
        )
    for name in plan.foreign:
        if plan.nodes[name].link_faults:
            yield f'node "{name}" is foreign: the faults on the links from it are up to its own program.'
