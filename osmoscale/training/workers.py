"""A campaign's workers, started when they are first needed; and two on this machine, so that probes need not queue."""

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
from osmoscale.training.checks import check_worker

MOST_CELLS_HERE = 100_000  # of a mesh that is probed on what may be a login node


class Workers:
    """A context manager. Without a `folder` there is no campaign, and all probes run on this machine."""

    def __init__(self, folder: Path | None = None, cluster: Any = None, store: Location = None) -> None:
        self._folder, self._cluster, self._store = folder, cluster, store
        self._stack = ExitStack()  # which holds one session at a time
        self._session: engine.Session | None = None
        self._here: engine.Session | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def session(self) -> engine.Session:
        """The campaign's."""
        assert self._folder
        if not self._session:
            self._stack.close()
            session = engine.Session(self._folder, self._cluster, check=check_worker, store=self._store)
            self._session = self._stack.enter_context(session)
        return self._session

    def for_probes(self, problem: Problem) -> engine.Session:
        if not self._folder:
            return self._on_this_machine()
        if self._session or not self._may_queue():
            return self.session()
        if len(problem.mesh.cells) > MOST_CELLS_HERE:
            say("The mesh is large, so its probes wait for the workers. osmoscale plan runs them on this machine.")
            return self.session()
        try:
            return self._on_this_machine()
        except OsmoscaleError:
            say("This machine cannot solve, so the probes wait for the workers.")
            return self.session()

    def _may_queue(self) -> bool:
        cluster = self._cluster
        if isinstance(cluster, Client):
            return not cluster.asynchronous and not cluster.nthreads()
        return isinstance(cluster, engine.Cluster) and any([cluster.slurm, cluster.scheduler, cluster.scheduler_file])

    def _on_this_machine(self) -> engine.Session:
        if not self._here:
            scratch = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="osmoscale-probes-"))
            session = engine.Session(scratch, engine.Cluster(workers=min(2, CPU_COUNT)), check=check_worker)
            self._here = self._stack.enter_context(session)
        return self._here
