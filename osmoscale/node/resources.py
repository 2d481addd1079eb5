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

MAX_OPEN_FILES = 2**16  # the most that is asked for, and what no limit counts as


def interfaces() -> dict[str, str]:
    """Return the first IPv4 address of each network interface that has one, by the interface's name."""
    first_addresses: dict[str, str] = {}
    for name, addresses in psutil.net_if_addrs().items():
        for address in addresses:
            if address.family == socket.AF_INET:
                first_addresses.setdefault(name, address.address)
    return first_addresses


def own_address(interface: str | None) -> str:
    """Return the address to listen on. Left alone, Dask would listen on all interfaces.

    It is that of the first interface in a list such as "ib0,eth0" that the host has. Without a list, it is the
    address of the host's name.
    """
    if interface is None:
        try:
            address = socket.gethostbyname(socket.gethostname())
        except OSError:
            raise InputError("This host's name has no address. Name the network interface to use.") from None
        return LOOPBACK if address.startswith("127.") else address

    addresses = interfaces()
    for name in interface.split(","):
        if name in addresses:
            return addresses[name]
    host = socket.gethostname()
    raise InputError(f"The host {host} has no network interface {interface!r}. {suggestion(interface, addresses)}")


def memory_share(workers: int) -> int:
    """Return the bytes for each of `workers` on this node: its part of the SLURM job's memory, or of the node's."""
    mebibytes_per_node = int(os.environ.get("SLURM_MEM_PER_NODE") or 0)
    mebibytes_per_cpu = int(os.environ.get("SLURM_MEM_PER_CPU") or 0)
    cpus = int(os.environ.get("SLURM_CPUS_ON_NODE") or 0)

    granted = 2**20 * (mebibytes_per_node or mebibytes_per_cpu * cpus)
    if cpus and not granted:  # the site does not count memory, so it goes with the processors
        granted = psutil.virtual_memory().total * cpus // (os.cpu_count() or cpus)
    return min(granted or MEMORY_LIMIT, MEMORY_LIMIT) // workers


def tasks_here() -> int:
    """Return how many tasks srun has started on this node, or 1 outside srun."""
    # SLURM writes 2, 2, 2, 1 as "2(x3),1".
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    tasks_per_node = []
    for tasks, nodes in groups:
        tasks_per_node += [int(tasks)] * int(nodes or 1)

    node = int(os.environ.get("SLURM_NODEID", 0))
    return tasks_per_node[min(node, len(tasks_per_node) - 1)]


def allow_open_files() -> int:
    """Lift the soft limit on open files, often 1,024, as far as it may go, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return MAX_OPEN_FILES

    wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
    if wanted > soft:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
    return soft
