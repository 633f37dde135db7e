"""What this process may use of its machine, within the limits of a container or a batch job."""

import functools
import math
import os
import sys

import proclimits


@functools.cache
def machine_cores() -> int:
    """Count the cores that the processes of this container, or of this machine, share."""
    return math.ceil(proclimits.get_cpu_limit() or proclimits.get_machine_cpu_count() or 1)


def available_cores() -> int:
    """Count the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), machine_cores())
    return machine_cores()


def default_threads() -> int:
    """Obey `OMP_NUM_THREADS`, by which users and pools of worker processes share out the cores."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = available_cores()
    return min(int(wanted) or cores, cores) if wanted.isdecimal() else cores


@functools.cache
def _memory() -> float:
    budget = proclimits.get_memory_budget()
    return budget.limit if budget else proclimits.get_machine_memory_bytes() or math.inf


def usable_memory() -> float:
    """Return how many bytes a factorisation may take."""
    if sys.platform == "win32":
        return _memory() / 2
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (_memory() if cap == resource.RLIM_INFINITY else min(_memory(), cap)) / 2
