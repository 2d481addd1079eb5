"""What this node offers a worker: an address, memory, and open files."""

import os
import re
import resource
import socket
from contextlib import suppress

import psutil
from distributed.system import MEMORY_LIMIT

from osmoscale.errors import InputError, suggestion
from osmoscale.node.settings import LOOPBACK

MAX_OPEN_FILES = 2**16


def interfaces() -> dict[str, str]:
    return {
        name: address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses[::-1]
        if address.family == socket.AF_INET
    }


def own_address(interface: str | None) -> str:
    """The address of the first of these interfaces (as in "ib0,eth0") that the host has, or that of its name.

    Left alone, Dask would listen on all interfaces.
    """
    if interface is None:
        try:
            address = socket.gethostbyname(socket.gethostname())
        except OSError:
            raise InputError("This host's name has no address. Name the network interface to use.") from None
        return LOOPBACK if address.startswith("127.") else address
    known = interfaces()
    for name in interface.split(","):
        if name in known:
            return known[name]
    host = socket.gethostname()
    raise InputError(f"The host {host} has no network interface {interface!r}. {suggestion(interface, known)}")


def memory_share(workers: int) -> int:
    """For each of `workers` on this node: its part of the SLURM job's memory there, or else of the node's."""
    per_node, per_cpu, cpus = (
        int(os.environ.get(f"SLURM_{name}") or 0) for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    granted = 2**20 * (per_node or per_cpu * cpus)
    if cpus and not granted:  # the site does not count memory, so it goes with the processors
        granted = psutil.virtual_memory().total * cpus // (os.cpu_count() or cpus)
    return min(granted or MEMORY_LIMIT, MEMORY_LIMIT) // workers


def tasks_here() -> int:
    """How many tasks srun has started on this node. SLURM writes 2, 2, 2, 1 as "2(x3),1"."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    return counts[min(int(os.environ.get("SLURM_NODEID", 0)), len(counts) - 1)]


def allow_open_files() -> int:
    """Raise the soft limit, often 1,024, as far as it may go. Returns the limit."""
    soft, hard = (
        MAX_OPEN_FILES if n == resource.RLIM_INFINITY else n for n in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    with suppress(ValueError, OSError):
        if (wanted := min(hard, MAX_OPEN_FILES)) > soft:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
            return wanted
    return soft
