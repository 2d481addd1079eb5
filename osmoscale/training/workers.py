"""The workers of a campaign, which start when they are first needed.

Those of a cluster may wait in its queue. So the probes that come before a campaign get up to two on this machine.
"""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from dask.system import CPU_COUNT
from distributed import Client

from osmoscale import engine
from osmoscale.engine.internal import Location
from osmoscale.errors import OsmoscaleError
from osmoscale.host.progress import say
from osmoscale.model.problem import Problem
from osmoscale.training.requirements import check_worker

MAX_LOCAL_PROBE_CELLS = 100_000  # in a mesh that is probed on this machine, which may be a login node


class Workers:
    """A context manager that starts sessions on demand, and closes them.

    Without a `folder` there is no campaign, and all probes run on this machine.
    """

    def __init__(self, folder: Path | None = None, cluster: Any = None, store: Location = None) -> None:
        self._folder = folder
        self._cluster = cluster
        self._store = store
        self._stack = ExitStack()  # holds one session at a time
        self._campaign_session: engine.Session | None = None
        self._local_session: engine.Session | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def session(self) -> engine.Session:
        """Return the campaign's own session. The first call starts it, and ends the one on this machine."""
        assert self._folder
        if not self._campaign_session:
            self._stack.close()
            session = engine.Session(self._folder, self._cluster, check=check_worker, store=self._store)
            self._campaign_session = self._stack.enter_context(session)
        return self._campaign_session

    def for_probes(self, problem: Problem) -> engine.Session:
        """Return a session for probes of `problem`: on this machine if that spares a wait, or else the campaign's."""
        if not self._folder:
            return self._on_this_machine()
        if self._campaign_session or not self._may_queue():
            return self.session()

        if len(problem.mesh.cells) > MAX_LOCAL_PROBE_CELLS:
            say("The mesh is large, so its probes wait for the workers. osmoscale plan runs them on this machine.")
            return self.session()
        try:
            return self._on_this_machine()
        except OsmoscaleError:
            say("This machine cannot solve, so the probes wait for the workers.")
            return self.session()

    def _may_queue(self) -> bool:
        """Tell whether the campaign's workers may be slow to come: from a cluster, or to a client that has none."""
        cluster = self._cluster
        if isinstance(cluster, Client):
            return not cluster.asynchronous and not cluster.nthreads()
        if isinstance(cluster, engine.Cluster):
            return any([cluster.slurm, cluster.scheduler, cluster.scheduler_file])
        return False

    def _on_this_machine(self) -> engine.Session:
        """Return the session of up to two local workers, in a scratch folder. The first call starts it."""
        if not self._local_session:
            scratch = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="osmoscale-probes-"))
            session = engine.Session(scratch, engine.Cluster(workers=min(2, CPU_COUNT)), check=check_worker)
            self._local_session = self._stack.enter_context(session)
        return self._local_session
