"""Ways to run a campaign: on one machine, on separate clients of a shared folder, and against a bucket."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from osmoscale.engine.execution.clusters.connection import node_command
from osmoscale.engine.execution.clusters.scheduler import own_scheduler
from osmoscale.node.settings import LOOPBACK
from support import ROOT
from support.nodes import node
from support.s3 import BUCKET, running_s3

IMPORTS = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}


@dataclass
class Site:
    """A place to run campaigns. Drivers see them in `folder`, and this process sees the same in `backing`."""

    folder: Path
    backing: Path
    logins: list[list[str]] = field(default_factory=lambda: [[]])  # the words before a command, for each login node
    client: Any = None  # of the site's own cluster, if it has one
    server: Any = None  # for S3, if it has one

    @property
    def environment(self):
        """The variables of a command on this site."""
        return os.environ | IMPORTS | (self.server.environment if self.server else {})

    @property
    def flags(self):
        """The flags that give a command this site's workers."""
        return ["--scheduler", self.client.scheduler.address] if self.client else ["--workers", "2"]

    def store(self, name):
        """Return the flags for the store of the campaign of that name: none, unless the site has a bucket."""
        return ["--store", f"s3://{BUCKET}/{name}"] if self.server else []

    def start(self, *arguments, login=0, **variables):
        """Start an osmoscale command on a login node, with more `variables` in its environment."""
        command = [*self.logins[login], sys.executable, "-m", "osmoscale", *map(str, arguments)]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(command, env=self.environment | variables, **output)

    def records(self, name):
        """Return a campaign's records by key. Each holds its solve's duration, so solving again would change it."""
        if not self.server:
            return {str(path): path.read_bytes() for path in (self.backing / name).glob("*.zarr/records/*.json")}
        entries = self.server.client(name).list().collect()
        return {entry["path"]: entry["e_tag"] for entry in entries if "/records/" in entry["path"]}


def local(folder):
    """Return a site on this machine, where each command starts two workers of its own."""
    return Site(folder, folder)


@contextmanager
def three_workers(folder, memory):
    """Yield a site on this machine, whose three workers of `memory` bytes outlast the campaigns."""
    with _cluster([[]] * 3, {}, folder, memory) as client:
        yield Site(folder, folder, client=client)


@contextmanager
def separate_clients(folder):
    """Yield a site of two login nodes and three workers, each behind its own client of a shared folder."""
    mount = folder / "mount"
    backing = folder / "backing"
    with ExitStack() as stack:
        names = ("login-1", "login-2", "node-1", "node-2", "node-3")
        nodes = [stack.enter_context(node(name, mount, backing)) for name in names]
        client = stack.enter_context(_cluster(nodes[2:], {}, folder))
        yield Site(mount, backing, logins=nodes[:2], client=client)


@contextmanager
def bucket(folder):
    """Yield a site with an S3 server, and three workers that cannot see the campaign folders."""
    runs = folder / "runs"
    with (
        running_s3() as server,
        node("blind", runs) as blind,
        _cluster([blind] * 3, server.environment, folder) as client,
    ):
        yield Site(runs, runs, client=client, server=server)


@contextmanager
def _cluster(nodes, variables, scratch, memory=2**32):
    """Yield the client of a cluster with a worker on each node. One that is killed is started again by its nanny."""
    environment = os.environ | {"TMPDIR": str(scratch)} | variables | IMPORTS
    with own_scheduler(LOOPBACK) as client, ExitStack() as stack:
        worker = node_command(client.scheduler.address, memory=memory)
        for prefix in nodes:
            nanny = subprocess.Popen([*prefix, *worker], env=environment, stderr=subprocess.DEVNULL)
            stack.callback(_end, nanny)
        client.wait_for_workers(len(nodes), timeout=120)
        yield client


def _end(process):
    """Kill a process with all its descendants."""
    for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
