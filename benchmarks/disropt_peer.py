"""DISROPT's consensus over MPI, on the graph and vector size of Taxi sweeps.

It needs `pip install disropt` and an MPI library, and is left out without them.
"""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from time import perf_counter

NODES, VALUES, ROUNDS = 7, 3000, 1000


def disropt(repeats):
    from benchmarks.common import TAXI, Figure, launch, medians
    from benchmarks.sockets import speed

    if not (find_spec("disropt") and shutil.which("mpiexec")):
        print("DISROPT or mpiexec is not installed, so that figure is left out.", file=sys.stderr)
        return

    def theirs(transport):
        options = [
            "--allow-run-as-root",
            "--oversubscribe",
            "--mca",
            "pml",
            "ob1",
            "--mca",
            "btl",
            f"self,{transport}",
        ]
        options += ["--mca", "btl_tcp_if_include", "lo"]
        return float(
            subprocess.check_output(["mpiexec", *options, "-n", str(NODES), sys.executable, __file__])
        )

    experiment = TAXI | {"sampling": {"sweeps": ROUNDS}}
    ours, *others = medians(
        repeats, lambda: speed(launch(experiment)), lambda: theirs("tcp"), lambda: theirs("vader")
    )
    for transport, other in zip(("TCP", "shared memory"), others, strict=True):
        measure = f"Rounds per second on Taxi sweeps, against DISROPT over {transport}"
        yield Figure(measure, ours / other, detail=f"{ours:.0f} against {other:.0f}")


def one_agent():
    import numpy as np
    from disropt.agents import Agent
    from disropt.algorithms import Consensus
    from mpi4py import MPI

    me = MPI.COMM_WORLD.Get_rank()
    others = [rank for rank in range(NODES) if rank != me]
    agent = Agent(in_neighbors=others, out_neighbors=others, in_weights=[1 / NODES] * NODES)
    consensus = Consensus(agent, np.full((VALUES, 1), float(me)))
    MPI.COMM_WORLD.Barrier()
    began = perf_counter()
    consensus.run(iterations=ROUNDS)
    MPI.COMM_WORLD.Barrier()
    assert np.allclose(consensus.get_result(), (NODES - 1) / 2)
    if me == 0:
        print(ROUNDS / (perf_counter() - began))


if __name__ == "__main__":
    one_agent()
