"""Checking a whole store without changing it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from osmoscale.engine.storage.store import Store
from osmoscale.engine.storage.trajectory import damage, read_chunk
from osmoscale.errors import DamageError
from osmoscale.host.files import read_json


def audit(store: Store, advance: Callable[[], None]) -> dict[str, Any]:
    """Sort the store's rows into intact, unfinished, failed and damaged ones."""
    found: dict[str, Any] = {"intact": 0, "unfinished": [], "failed": [], "damaged": []}
    records = store.records()
    for row in range(max(len(store), max(records, default=-1) + 1)):
        if not store.record_path(row).exists():
            found["unfinished"].append(row)
        elif "cause" in records.get(row, {}):
            found["failed"].append(row)
        elif cause := damage(store, row):
            found["damaged"].append({"trajectory": row, "cause": cause})
        else:
            found["intact"] += 1
        advance()
    for name, metadata in read_json(store.path / "zarr.json")["consolidated_metadata"]["metadata"].items():
        if cause := _array_damage(store.path / name, metadata["shape"], small=name not in store.fields):
            found["damaged"].append({"trajectory": None, "cause": cause})
    return found


def _array_damage(folder: Path, shape: list[int], small: bool) -> str | None:
    if read_json(folder / "zarr.json").get("shape") != shape:
        return f"{folder / 'zarr.json'} is missing or altered"
    try:
        if small and all(shape):
            read_chunk(folder / ("c" + ".0" * len(shape)))
    except DamageError as error:
        return str(error)
    return None
