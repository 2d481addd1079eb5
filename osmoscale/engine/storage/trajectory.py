"""Writing and reading one trajectory of a store, a slab of time steps at a time.

Chunks are plain float64 with a CRC-32C, as the store's Zarr metadata says. They are handled here
because Zarr itself neither syncs a chunk nor can tell a missing or misplaced one from a good one.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from osmoscale.engine.storage.checkpoints import read_sealed
from osmoscale.engine.storage.store import Store
from osmoscale.errors import DamageError, InputError, suggestion
from osmoscale.host.files import replacing


def write_chunks(store: Store, row: int, states: Iterable[Mapping[str, np.ndarray]]) -> dict[str, list[int]]:
    """Store `states` as they come, and return each field's checksums."""
    buffers = {field: np.empty(store.chunk_shape(field), dtype="<f8") for field in store.fields}
    checksums: dict[str, list[int]] = {field: [] for field in store.fields}
    counts = dict.fromkeys(store.fields, 0)
    for state in states:
        for field, values in state.items():
            buffer = buffers[field]
            slab, place = divmod(counts[field], len(buffer))
            buffer[place] = values
            counts[field] += 1
            if place + 1 == len(buffer) or counts[field] == store.shape(field)[0]:
                buffer[place + 1 :] = np.nan
                checksums[field].append(checksum := google_crc32c.value(buffer))
                with replacing(store.chunk_path(field, row, slab)) as file:
                    file.write(buffer.data)
                    file.write(checksum.to_bytes(4, "little"))
    return checksums


def read_chunk(path: Path) -> tuple[np.ndarray, int]:
    """A chunk's bytes and their checksum, if it matches the one in the file."""
    try:
        content = np.fromfile(path, dtype=np.uint8)
    except FileNotFoundError:
        raise DamageError(f"{path} is missing") from None
    checksum = google_crc32c.value(content[:-4])
    if len(content) <= 4 or checksum.to_bytes(4, "little") != content[-4:].tobytes():
        raise DamageError(f"{path} is cut or altered")
    content.flags.writeable = False
    return content[:-4], checksum


class Trajectory:
    """A finished trajectory. Every read is checked against its record."""

    def __init__(self, store: Store, row: int) -> None:
        self.store, self.row = store, row
        self.record: dict[str, Any] = read_sealed(store.record_path(row))
        if "checksums" not in self.record or self.record["model"] != store.identity:
            raise DamageError(f"{store.record_path(row)} does not record a finished trajectory")
        self.parameters = np.array(self.record["parameters"], dtype=float)
        self._recent: dict[str, dict[int, np.ndarray]] = {field: {} for field in store.fields}

    def slab(self, field: str, index: int) -> np.ndarray:
        recent = self._recent[field]
        if index not in recent:
            path = self.store.chunk_path(field, self.row, index)
            content, checksum = read_chunk(path)
            if checksum != self.record["checksums"][field][index]:
                raise DamageError(f"{path} holds other data than was recorded")
            if len(recent) == 2:
                del recent[next(iter(recent))]
            values = content.view("<f8").reshape(self.store.chunk_shape(field))
            recent[index] = values[: self.store.shape(field)[0] - index * self.store.slab]
        return recent[index]

    def read(self, field: str, steps: np.ndarray | None = None) -> np.ndarray:
        """(steps, ...). Steps beyond either end give the value at that end."""
        if field not in self.store.fields:
            raise InputError(f"The store has no field {field!r}. {suggestion(field, self.store.fields)}")
        count, *shape = self.store.shape(field)
        steps = np.arange(count) if steps is None else np.clip(steps, 0, count - 1)
        values = np.empty((len(steps), *shape))
        for place, step in enumerate(steps.tolist()):
            values[place] = self.slab(field, step // self.store.slab)[step % self.store.slab]
        return values


@dataclass(frozen=True, eq=False)
class Selection:
    """Some finished `rows` of a store, each with a digest of its content."""

    store: Store
    rows: list[int]
    digests: list[str]

    def trajectory(self, index: int) -> Trajectory:
        return Trajectory(self.store, self.rows[index])


def damage(store: Store, row: int) -> str | None:
    """What is wrong with a trajectory that should be finished, if anything."""
    try:
        trajectory = Trajectory(store, row)
        for field in store.fields:
            for index in range(store.slabs(field)):
                trajectory.slab(field, index)
    except DamageError as error:
        return str(error)
    return None


class States:
    """Some time `steps` of one trajectory and its `parameters`. `states[field]` is (steps, ...)."""

    def __init__(self, trajectory: Trajectory, steps: np.ndarray) -> None:
        self._trajectory, self.steps, self.parameters = trajectory, steps, trajectory.parameters
        self._fields: dict[str, np.ndarray] = {}

    def __getitem__(self, field: str) -> np.ndarray:
        if field not in self._fields:
            self._fields[field] = self._trajectory.read(field, self.steps)
            self._fields[field].flags.writeable = False  # several functions share it
        return self._fields[field]

    def previous(self, field: str) -> np.ndarray:
        """The field one step earlier; at step 0, the field at step 0."""
        return self._trajectory.read(field, self.steps - 1)
