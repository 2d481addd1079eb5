"""Starting or joining a cluster just to try it. That needs no lease, and leaves nothing behind."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from osmoscale.engine.execution.clusters import connect
from osmoscale.engine.execution.clusters.connection import Folders
from osmoscale.engine.execution.journal import Journal
from osmoscale.engine.execution.maps.backlog import TaskSizes
from osmoscale.engine.execution.maps.map import Map
from osmoscale.engine.execution.progress import Progress
from osmoscale.engine.execution.workers.check import Check
from osmoscale.engine.execution.workers.health import Health
from osmoscale.engine.execution.workers.pool import checked_workers
from osmoscale.engine.storage import location
from osmoscale.engine.storage.folder import Folder

REPORTED_FIELDS = ("address", "name", "host", "memory", "problem")  # of a `WorkerReport`


def try_cluster(
    cluster: Any, folder: Path, store: str | None, check: Check, trial: Callable[[Any, Any], Any]
) -> list[dict[str, Any]]:
    """Return the report of each worker that passed `check`, after one of them has run `trial(None, None)` as a task."""
    with connect(cluster) as start, ExitStack() as stack:
        objects = location.locate(folder, store)
        scratch = _scratch_folder(folder.absolute(), stack)
        if isinstance(objects, Folder):
            objects = Folder(_scratch_folder(objects.path, stack))

        connection = stack.enter_context(start(Folders.of(scratch, objects)))
        progress = Progress(Journal(scratch, lease=None))
        pool = stack.enter_context(checked_workers(connection, objects, check, progress))
        reports = list(pool.reports.values())

        trial_map = Map(pool, Health(pool), "trial", [None], TaskSizes(total=1, max_items=1, costly=False))
        list(trial_map.results(trial, None))
        return [{name: getattr(report, name) for name in REPORTED_FIELDS} for report in reports]


def _scratch_folder(path: Path, stack: ExitStack) -> Path:
    """Make a folder that lasts as long as `stack`, in `path` or in the nearest of its parents that exists."""
    parent = next(place for place in (path, *path.parents) if place.is_dir())
    scratch = tempfile.TemporaryDirectory(prefix=".doctor-", dir=parent, ignore_cleanup_errors=True)
    return Path(stack.enter_context(scratch))
