"""Writing and reading one trajectory of a store, a slab of time steps at a time."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from osmoscale.engine.storage.checks import digest
from osmoscale.engine.storage.layout import Entry, Layout, Record, longest_axis
from osmoscale.engine.storage.objects import Objects, ReadRetry
from osmoscale.engine.storage.store import Store
from osmoscale.errors import InputError, suggestion

CHECKED_VALUES = 2**21  # of a long field, at once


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
                key = store.chunk_key(field, row, slab)
                checksums[field].append(store.chunk_format(field).put(store.objects, key, buffer))
    return checksums


class Trajectory:
    """A finished trajectory."""

    def __init__(self, store: Layout, row: int, record: Record, retry: ReadRetry | None = None) -> None:
        self.store, self.row, self._record, self._retry = store, row, record, retry
        self.parameters = np.array(record["parameters"], dtype=float)
        self._recent: dict[str, dict[int, np.ndarray]] = {field: {} for field in store.fields}

    def slab(self, field: str, index: int) -> np.ndarray:
        recent = self._recent[field]
        if index not in recent:
            if len(recent) == 2:
                del recent[next(iter(recent))]
            recent[index] = self.store.read_slab(field, (self.row, self._record), index, self._retry)
        return recent[index]

    def check(self) -> None:
        """Raise `DamageError` unless every chunk is whole."""
        for field in self.store.fields:
            for index in range(self.store.slabs(field)):
                for places in self._parts(field):
                    self.store.read_slab(field, (self.row, self._record), index, self._retry, places)

    def _parts(self, field: str) -> Iterator[np.ndarray | None]:
        """Places that cover a slab, of which a worker need not hold a long one whole."""
        if not self.store.has_pieces(field):
            yield None
            return
        shape = self.store.shape(field)
        length = shape[longest_axis(shape)]
        each = ceil(CHECKED_VALUES * length / (self.store.slab * prod(shape[1:])))
        for start in range(0, length, each):
            yield np.arange(start, min(start + each, length))

    def blocks(self) -> Iterator["States"]:
        steps, slab = self.store.steps, self.store.slab
        for start in range(0, steps, slab):
            yield States(self, np.arange(start, min(start + slab, steps)))

    def read(self, field: str, steps: np.ndarray | None = None, places: np.ndarray | None = None) -> np.ndarray:
        """(steps, ...). Steps beyond either end give the value at that end.

        With ascending `places`, it has only those along the field's longest axis.
        """
        if field not in self.store.fields:
            raise InputError(f"The store has no field {field!r}. {suggestion(field, self.store.fields)}")
        shape = list(self.store.shape(field))
        steps = np.arange(shape[0]) if steps is None else np.clip(steps, 0, shape[0] - 1)
        if places is not None:
            axis = longest_axis(self.store.shape(field))
            length, shape[axis] = shape[axis], len(places)
            places = places if shape[axis] < length else None

        values = np.empty((len(steps), *shape[1:]))
        slabs, within = np.divmod(steps, self.store.slab)
        is_cut_here = places is not None and not self.store.has_pieces(field)
        for index in np.unique(slabs).tolist():
            if places is None or is_cut_here:
                slab = self.slab(field, index)
            else:
                slab = self.store.read_slab(field, (self.row, self._record), index, self._retry, places)
            for place in np.flatnonzero(slabs == index):
                step = slab[within[place]]
                values[place] = step.take(places, axis=axis - 1) if is_cut_here else step
        return values


@dataclass(frozen=True, eq=False)
class Selection:
    """Some finished trajectories. Their checkpoints go under `name`."""

    store: Layout
    entries: list[Entry]
    name: str

    @property
    def digests(self) -> list[str]:
        """Of each one's content."""
        return [digest(record["model"], record["parameters"], record["checksums"]) for _, record in self.entries]

    def trajectory(self, index: int) -> Trajectory:
        return Trajectory(self.store, *self.entries[index])

    @contextmanager
    def for_workers(self, objects: Objects) -> Iterator["Selection"]:
        """In a form that workers with access to `objects` can read."""
        yield self


class States:
    """Some time steps of one trajectory, as an EI function gets them. `states[field]` is (steps, ...), and read-only.

    Attributes:
        steps: Their numbers, which need not follow each other.
        parameters: The trajectory's row.
    """

    def __init__(self, trajectory: Trajectory, steps: np.ndarray) -> None:
        self._trajectory, self.steps, self.parameters = trajectory, steps, trajectory.parameters
        self._fields: dict[str, np.ndarray] = {}

    def __getitem__(self, field: str) -> np.ndarray:
        if field not in self._fields:
            self._fields[field] = self._trajectory.read(field, self.steps)
            self._fields[field].flags.writeable = False  # several functions share it
        return self._fields[field]

    def previous(self, field: str, back: int = 1) -> np.ndarray:
        """The field one step earlier, or `back` steps; before step 0, the field at step 0."""
        return self._trajectory.read(field, self.steps - back)
