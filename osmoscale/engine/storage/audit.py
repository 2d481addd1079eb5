"""Checking a whole store without changing it."""

from collections.abc import Callable
from typing import Any

from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.objects import ReadRetry, get_json
from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import Trajectory
from osmoscale.errors import DamageError


def audit(store: Store, advance: Callable[[], None]) -> dict[str, Any]:
    """Sort the store's rows into intact, unfinished, failed and damaged ones."""
    found: dict[str, Any] = {"intact": 0, "unfinished": [], "failed": [], "damaged": []}
    recorded, retry = set(store.recorded_rows()), ReadRetry(store.objects)
    for row in range(max(metadata.row_count(store), max(recorded, default=-1) + 1)):
        try:
            if row not in recorded:
                found["unfinished"].append(row)
            elif "cause" in (record := store.record(row, retry)):
                found["failed"].append(row)
            else:
                Trajectory(store, row, record, retry).check()
                found["intact"] += 1
        except DamageError as error:
            found["damaged"].append({"trajectory": row, "cause": str(error)})
        advance()
    for name, entry in metadata.consolidated(store).items():
        try:
            retry(_check_shape, store, name, entry["shape"])
            if name not in store.fields:
                metadata.small_array(store, name, retry)
        except DamageError as error:
            found["damaged"].append({"trajectory": None, "cause": str(error)})
    return found


def _check_shape(store: Store, name: str, shape: list[int]) -> None:
    if get_json(store.objects, store.key(f"{name}/zarr.json")).get("shape") != shape:
        raise DamageError(f"{store.url}/{name}/zarr.json is altered")
