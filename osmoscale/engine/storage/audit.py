"""Checking a whole store without changing it."""

from collections.abc import Callable
from typing import Any

from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.objects import ReadRetry, get_json
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Trajectory
from osmoscale.errors import DamageError


def audit(store: Store, advance: Callable[[], None]) -> dict[str, Any]:
    """Read the whole store, and sort its rows into intact, unfinished, failed and damaged ones.

    The result counts the "intact" rows, and lists the "unfinished" and the "failed" ones. Each entry of "damaged" has
    a "trajectory" and a "cause"; the trajectory is None if the damage is in the metadata or in a small array.
    `advance` is called after each row.
    """
    findings: dict[str, Any] = {"intact": 0, "unfinished": [], "failed": [], "damaged": []}
    recorded = set(store.recorded_rows())
    retry = ReadRetry(store.objects)
    row_count = max(metadata.row_count(store), max(recorded, default=-1) + 1)

    for row in range(row_count):
        try:
            record = store.record(row, retry) if row in recorded else None
            if record is None:
                findings["unfinished"].append(row)
            elif "cause" in record:
                findings["failed"].append(row)
            else:
                Trajectory(store, row, record, retry).check()
                findings["intact"] += 1
        except DamageError as error:
            findings["damaged"].append({"trajectory": row, "cause": str(error)})
        advance()

    for name, array_metadata in metadata.consolidated(store).items():
        try:
            retry(_check_shape, store, name, array_metadata["shape"])
            if name not in store.fields:
                metadata.small_array(store, name, retry)
        except DamageError as error:
            findings["damaged"].append({"trajectory": None, "cause": str(error)})
    return findings


def _check_shape(store: Store, name: str, shape: list[int]) -> None:
    """Raise `DamageError` unless the array's own metadata has the `shape` that the root lists for it."""
    if get_json(store.objects, store.key(f"{name}/zarr.json")).get("shape") != shape:
        raise DamageError(f"{store.url}/{name}/zarr.json is altered")
