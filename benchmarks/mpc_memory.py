"""The memory of a controller for the power grid, in one process and on each of several ranks.

    python benchmarks/mpc_memory.py [--areas 2000]
    mpiexec -n 4 python benchmarks/mpc_memory.py

It is the growth of the resident set (Linux) from before the network is described: its peak, and
what is held after a step. A small controller comes first, so Python and the kernels do not count.
"""

import argparse
import ctypes
import gc
from pathlib import Path

import numpy as np
from mpi4py import MPI

from dualdecomp import mpc
from dualdecomp_models import power_grid


def resident(field):
    """In megabytes."""
    lines = Path("/proc/self/status").read_text(encoding="utf-8").splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def settle():
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return resident("VmRSS")


def stepped(areas):
    loop = power_grid.build(areas)
    controller = mpc.Controller(loop.network, **loop.settings, comm=MPI.COMM_WORLD)
    return controller, controller.step(np.resize([0, 0.002, 0, 0, -0.002, 0], 3 * areas))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--areas", type=int, default=2000)
    areas, comm = parser.parse_args().areas, MPI.COMM_WORLD
    stepped(100)
    before = settle()
    Path("/proc/self/clear_refs").write_text("5", encoding="utf-8")  # the peak starts anew
    _, step = stepped(areas)
    peak, held = resident("VmHWM") - before, settle() - before
    peak, held = comm.allreduce(peak, MPI.MAX), comm.allreduce(held, MPI.MAX)
    if comm.rank == 0:
        print(f"{comm.size} ranks, {step.status}: peak {peak:.0f} MB, held {held:.0f} MB on each")


if __name__ == "__main__":
    main()
