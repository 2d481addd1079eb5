"""Writing and reading one trajectory of a store, a slab of time steps at a time."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from osmoscale.engine.storage.integrity import digest
from osmoscale.engine.storage.layout import Entry, Layout, Record, longest_axis
from osmoscale.engine.storage.objects import Objects, ReadRetry
from osmoscale.engine.storage.store import Store
from osmoscale.errors import InputError, suggestion

CHECKED_VALUES = 2**21  # of a long field, that a check reads at once
KEPT_SLABS = 2  # of each field, since some steps and those before them may lie in two


def write_chunks(store: Store, row: int, states: Iterable[Mapping[str, np.ndarray]]) -> dict[str, list[int]]:
    """Store `states` as they come, a chunk whenever a slab is full, and return the checksums of each field's chunks."""
    buffers = {field: np.empty(store.chunk_shape(field), dtype="<f8") for field in store.fields}
    checksums: dict[str, list[int]] = {field: [] for field in store.fields}
    steps_done = dict.fromkeys(store.fields, 0)

    for state in states:
        for field, values in state.items():
            buffer = buffers[field]
            slab, position = divmod(steps_done[field], len(buffer))
            buffer[position] = values
            steps_done[field] += 1

            is_full = position + 1 == len(buffer)
            if is_full or steps_done[field] == store.shape(field)[0]:
                buffer[position + 1 :] = np.nan
                key = store.chunk_key(field, row, slab)
                checksum = store.chunk_format(field).put(store.objects, key, buffer)
                checksums[field].append(checksum)
    return checksums


class Trajectory:
    """A finished trajectory, which is read on demand. It keeps the slabs that it has read last."""

    def __init__(self, store: Layout, row: int, record: Record, retry: ReadRetry | None = None) -> None:
        self.store = store
        self.row = row
        self.parameters = np.array(record["parameters"], dtype=float)
        self._entry = (row, record)
        self._retry = retry
        self._kept_slabs: dict[str, dict[int, np.ndarray]] = {field: {} for field in store.fields}

    def slab(self, field: str, index: int) -> np.ndarray:
        """Return the `index`th slab of a field, (steps, ...)."""
        kept = self._kept_slabs[field]
        if index not in kept:
            if len(kept) == KEPT_SLABS:
                oldest = next(iter(kept))
                del kept[oldest]
            kept[index] = self.store.read_slab(field, self._entry, index, self._retry)
        return kept[index]

    def check(self) -> None:
        """Raise `DamageError` unless every chunk is whole."""
        for field in self.store.fields:
            for index in range(self.store.slabs(field)):
                for places in self._places_to_check(field):
                    self.store.read_slab(field, self._entry, index, self._retry, places)

    def _places_to_check(self, field: str) -> Iterator[np.ndarray | None]:
        """Yield places that together cover a slab, so that a worker need not hold a long one whole. None means all."""
        if not self.store.has_pieces(field):
            yield None
            return

        shape = self.store.shape(field)
        length = shape[longest_axis(shape)]
        slab_values = self.store.slab * prod(shape[1:])
        places_at_once = ceil(CHECKED_VALUES * length / slab_values)
        for start in range(0, length, places_at_once):
            yield np.arange(start, min(start + places_at_once, length))

    def blocks(self) -> Iterator["States"]:
        """Yield all time steps, a slab at a time."""
        steps = self.store.steps
        for start in range(0, steps, self.store.slab):
            stop = min(start + self.store.slab, steps)
            yield States(self, np.arange(start, stop))

    def read(self, field: str, steps: np.ndarray | None = None, places: np.ndarray | None = None) -> np.ndarray:
        """Return a field at some `steps` or at all, (steps, ...). Steps beyond either end give the value at that end.

        With ascending `places`, it has only those along the field's longest axis.
        """
        if field not in self.store.fields:
            raise InputError(f"The store has no field {field!r}. {suggestion(field, self.store.fields)}")

        shape = list(self.store.shape(field))
        steps = np.arange(shape[0]) if steps is None else np.clip(steps, 0, shape[0] - 1)
        if places is not None:
            axis = longest_axis(self.store.shape(field))
            length = shape[axis]
            shape[axis] = len(places)
            if len(places) >= length:
                places = None  # they are all

        # A field without pieces is read whole, and its places are picked afterwards.
        is_picked_here = places is not None and not self.store.has_pieces(field)
        values = np.empty((len(steps), *shape[1:]))
        slab_indices, positions = np.divmod(steps, self.store.slab)
        for index in np.unique(slab_indices).tolist():
            if places is None or is_picked_here:
                slab = self.slab(field, index)
            else:
                slab = self.store.read_slab(field, self._entry, index, self._retry, places)
            for i in np.flatnonzero(slab_indices == index):
                snapshot = slab[positions[i]]
                values[i] = snapshot.take(places, axis=axis - 1) if is_picked_here else snapshot
        return values


@dataclass(frozen=True, eq=False)
class Selection:
    """Some finished trajectories of a store, in the order of `entries`. Their checkpoints go under `name`."""

    store: Layout
    entries: list[Entry]
    name: str

    @property
    def digests(self) -> list[str]:
        """A digest of each trajectory's content, which ties a checkpoint to its snapshots."""
        return [digest(record["model"], record["parameters"], record["checksums"]) for _, record in self.entries]

    def trajectory(self, index: int) -> Trajectory:
        """Return the trajectory of the `index`th entry, which need not be the store's row of that number."""
        row, record = self.entries[index]
        return Trajectory(self.store, row, record)

    @contextmanager
    def for_workers(self, objects: Objects) -> Iterator["Selection"]:
        """Give the selection in a form that workers with access to `objects` can read, for the length of the block."""
        yield self


class States:
    """Some time steps of one trajectory, as an EI function gets them. `states[field]` is (steps, ...), and read-only.

    Attributes:
        steps: Their numbers, which need not follow each other.
        parameters: The trajectory's row of the parameter table.
    """

    def __init__(self, trajectory: Trajectory, steps: np.ndarray) -> None:
        self.steps = steps
        self.parameters = trajectory.parameters
        self._trajectory = trajectory
        self._fields: dict[str, np.ndarray] = {}

    def __getitem__(self, field: str) -> np.ndarray:
        if field not in self._fields:
            self._fields[field] = self._trajectory.read(field, self.steps)
            self._fields[field].flags.writeable = False  # several functions share it
        return self._fields[field]

    def previous(self, field: str, back: int = 1) -> np.ndarray:
        """Return a field as it was some steps before each of `steps`.

        Args:
            field: Its name.
            back: How many steps earlier. Before step 0, the field is taken at step 0.

        Returns:
            An array (steps, ...).
        """
        return self._trajectory.read(field, self.steps - back)
