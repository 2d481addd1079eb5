"""Starting or joining a cluster just to try it. That needs no lease, and leaves nothing behind."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from osmoscale.engine.execution import task
from osmoscale.engine.execution.clusters import connect
from osmoscale.engine.execution.clusters.connection import Places
from osmoscale.engine.execution.gate import Check
from osmoscale.engine.execution.journal import WaitingNotice
from osmoscale.engine.execution.mapping import Cutter, Map
from osmoscale.engine.execution.workers import checked_workers
from osmoscale.engine.storage import location
from osmoscale.engine.storage.folder import Folder
from osmoscale.host.progress import say


def examine(
    cluster: Any, folder: Path, store: str | None, check: Check, trial: Callable[[Any, Any], Any]
) -> list[dict[str, Any]]:
    """The report of each worker that passed `check`, after one of them has run `trial(None, None)` as a task."""

    def scratch(path: Path) -> Path:
        parent = next(place for place in (path, *path.parents) if place.is_dir())
        made = tempfile.TemporaryDirectory(prefix=".doctor-", dir=parent, ignore_cleanup_errors=True)
        return Path(stack.enter_context(made))

    with connect(cluster) as start, ExitStack() as stack:
        objects, notice = location.locate(folder, store), WaitingNotice(say)
        objects = Folder(scratch(objects.path)) if isinstance(objects, Folder) else objects
        connection = stack.enter_context(start(Places.of(scratch(folder.absolute()), objects)))
        workers = stack.enter_context(checked_workers(connection, objects, check, lambda _, why: notice(why)))
        once = Map(workers, "trial", [None], Cutter(1, 1, costly=False), lambda _: None)
        list(once.results(task.for_each, (trial, None)))
        return list(workers.reports.values())
