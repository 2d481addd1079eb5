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

REPORTED = ("address", "name", "host", "memory", "problem")


def examine(
    cluster: Any, folder: Path, store: str | None, check: Check, trial: Callable[[Any, Any], Any]
) -> list[dict[str, Any]]:
    """The report of each worker that passed `check`, after one of them has run `trial(None, None)` as a task."""

    def scratch(path: Path) -> Path:
        parent = next(place for place in (path, *path.parents) if place.is_dir())
        made = tempfile.TemporaryDirectory(prefix=".doctor-", dir=parent, ignore_cleanup_errors=True)
        return Path(stack.enter_context(made))

    with connect(cluster) as start, ExitStack() as stack:
        objects, home = location.locate(folder, store), scratch(folder.absolute())
        objects = Folder(scratch(objects.path)) if isinstance(objects, Folder) else objects
        connection = stack.enter_context(start(Folders.of(home, objects)))
        pool = stack.enter_context(checked_workers(connection, objects, check, Progress(Journal(home, None))))
        reports = list(pool.reports.values())
        list(Map(pool, Health(pool), "trial", [None], TaskSizes(1, 1, costly=False)).results(trial, None))
        return [{key: getattr(report, key) for key in REPORTED} for report in reports]
