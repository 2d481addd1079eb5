"""The snapshot store: its Zarr v3 layout, which model it belongs to, and which row holds what.

Each trajectory has a record in `records/`, written after its chunks and holding their checksums.
The records are the truth; the metadata and the small arrays are rebuilt when they differ.
"""

import dataclasses
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from osmoscale.engine.storage.chunks import ChunkFormat
from osmoscale.engine.storage.integrity import digest, get_sealed
from osmoscale.engine.storage.layout import Entry, Layout, Record, piece_length, slab_within
from osmoscale.engine.storage.objects import Objects, ReadRetry, find
from osmoscale.errors import DamageError, FormatError, InputError, refuse_if_newer

FORMAT_VERSION = 3  # a store has the lowest that it can: 2 if steady, 3 with pieces or in single precision
SLAB_BYTES = 2**24  # at most, in one slab of all fields together, unless a single step has more
SINGLE_GAIN = 2.4  # the least factor by which single precision with compression shrinks smooth fields
FILE_BYTES = 4096  # the room that a file is taken to need beside its content
SAME_UP_TO = 1e-12  # the relative difference up to which two parameters count as one
OTHER_SETTINGS = "Undo the change, or use another output folder."


@dataclass(frozen=True)
class Store(Layout):
    """The trajectories of one model, under `<name>.zarr` in `objects`. A chunk holds one slab of one trajectory.

    All attributes but `objects` and `name` are kept in the `header`. Those that a `Layout` lacks are listed here.

    Attributes:
        settings: JSON values for all else that decides the solutions.
        precision: "double" or "single".
        pieces: The length of a piece, for each field whose chunks are shards.
    """

    objects: Objects
    name: str
    parameter_names: list[str]
    fields: dict[str, list[list[Any]]]
    settings: dict[str, Any]
    slab: int
    steady: bool = False
    precision: str = "double"
    pieces: dict[str, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def open(cls, objects: Objects, name: str) -> Self:
        """Return the store of that name, or raise `FormatError` if there is none."""
        return cls._from_root(objects, name, find(objects, f"{name}.zarr/zarr.json"))

    @classmethod
    def open_or_plan(
        cls,
        objects: Objects,
        name: str,
        parameter_names: list[str],
        fields: dict[str, list[list[Any]]],
        settings: dict[str, Any],
        steady: bool = False,
        precision: str | None = None,
    ) -> Self:
        """Return the store of that name or, if there is none yet, the one to be made. Nothing is written.

        Without a `precision`, a store of either will do, and a new one is in double.

        Raises:
            InputError: The store exists, but for another model or precision.
        """
        root = find(objects, f"{name}.zarr/zarr.json")
        if not root:
            new = cls(objects, name, parameter_names, fields, settings, 1, steady, precision or "double")
            return new._with_chunk_sizes()

        stored = cls._from_root(objects, name, root)
        changes = (
            differences(stored.settings, settings)
            or differences({"parameters": stored.parameter_names}, {"parameters": parameter_names})
            or differences(stored.fields, fields)
            or differences({"steady": stored.steady}, {"steady": steady})
            or differences({"precision": stored.precision}, {"precision": precision or stored.precision})
        )
        if changes:
            raise InputError(f"{stored.url} was made with other settings: {'; '.join(changes)}. {OTHER_SETTINGS}")
        return stored

    @classmethod
    def _from_root(cls, objects: Objects, name: str, root: dict[str, Any]) -> Self:
        """Return the store that `root`, the content of its topmost zarr.json, describes."""
        header = root.get("attributes", {}).get("osmoscale")
        url = objects.describe(f"{name}.zarr")
        if not isinstance(header, dict) or not isinstance(header.get("format_version"), int):
            raise FormatError(
                f"{url} is no osmoscale snapshot store, or its zarr.json is damaged. "
                "Check the folder; training again repairs a damaged zarr.json."
            )
        refuse_if_newer(url, header.pop("format_version"), FORMAT_VERSION)
        return cls(objects, name, **header)

    def _with_chunk_sizes(self) -> Self:
        """Return a copy with the `slab` and the `pieces` that suit its fields."""
        store = replace(self, slab=slab_within(SLAB_BYTES, self.steps, self.step_bytes))
        lengths = {field: piece_length(store.chunk_shape(field)) for field in self.fields}
        return replace(store, pieces={field: length for field, length in lengths.items() if length})

    @property
    def header(self) -> dict[str, Any]:
        """The root attribute "osmoscale", in the lowest version that can hold it, so that earlier releases read it."""
        header: dict[str, Any] = {
            "parameter_names": self.parameter_names,
            "fields": self.fields,
            "settings": self.settings,
            "slab": self.slab,
        }
        if self.steady:
            header |= {"steady": True, "format_version": 2}
        else:
            header |= {"format_version": 1}
        if self.pieces or self.precision != "double":
            header |= {"precision": self.precision, "pieces": self.pieces, "format_version": 3}
        return header

    @property
    def url(self) -> str:
        """The full path or URL of `<name>.zarr`."""
        return self.objects.describe(f"{self.name}.zarr")

    @cached_property
    def identity(self) -> str:
        """The digest of the model, which each record holds as "model"."""
        return digest(self.parameter_names, self.fields, self.settings)

    def chunk_shape(self, field: str) -> tuple[int, ...]:
        """Return the shape (steps, ...) of the field's chunks."""
        steps, *rest = self.shape(field)
        return (min(self.slab, steps), *rest)

    def chunk_format(self, field: str) -> ChunkFormat:
        """Return what writes and reads the field's chunks."""
        return ChunkFormat(self.chunk_shape(field), self.precision, self.pieces.get(field))

    def has_pieces(self, field: str) -> bool:
        """Tell whether the field's chunks are shards."""
        return field in self.pieces

    def key(self, name: str) -> str:
        """Return the key in `objects` of a path inside this store."""
        return f"{self.name}.zarr/{name}"

    def chunk_key(self, field: str, row: int, slab: int) -> str:
        """Return the key of a chunk, such as "snapshots.zarr/u/c.7.2.0" for slab 2 of row 7."""
        indices = [slab if axis == 0 else 0 for axis in range(len(self.fields[field]))]
        return self.key(f"{field}/c." + ".".join(map(str, [row, *indices])))

    def read_slab(
        self, field: str, entry: Entry, index: int, retry: ReadRetry | None, places: np.ndarray | None = None
    ) -> np.ndarray:
        """Return a slab (steps, ...), or raise `DamageError` unless it is the one in the trajectory's record."""
        row, record = entry
        if "checksums" not in record or record["model"] != self.identity:
            raise DamageError(f"{self.objects.describe(self.record_key(row))} does not record a finished trajectory")

        key = self.chunk_key(field, row, index)
        checksum = record["checksums"][field][index]
        retry = retry or ReadRetry(self.objects)
        values = retry(self.chunk_format(field).get, self.objects, key, checksum, places)

        steps_left = self.shape(field)[0] - index * self.slab
        return values[:steps_left]  # the last chunk is padded

    def record_key(self, row: int) -> str:
        return self.key(f"records/{row}.json")

    @property
    def trajectory_files(self) -> int:
        """The number of objects for one trajectory: its record and its chunks."""
        return 1 + sum(self.slabs(field) for field in self.fields)

    @property
    def trajectory_bytes(self) -> int:
        """An estimate of the room that one trajectory takes."""
        double_bytes = sum(8 * self.slabs(field) * prod(self.chunk_shape(field)) for field in self.fields)
        gain = 1 if self.precision == "double" else SINGLE_GAIN
        return int(double_bytes / gain) + FILE_BYTES * self.trajectory_files

    def recorded_rows(self) -> list[int]:
        """Return the rows with a record, of a finished or of a failed trajectory, from one listing."""
        stems = (name.removesuffix(".json") for name in self.objects.list(self.key("records")))
        return sorted(int(stem) for stem in stems if stem.isdigit())

    def finished_rows(self) -> list[int]:
        """Return the recorded rows whose last chunk is listed. Nothing is read, so they may yet prove damaged."""
        field = max(self.fields, key=lambda field: self.shape(field)[0])
        last_slab = self.slabs(field) - 1
        chunk_keys = {self.key(f"{field}/{name}") for name in self.objects.list(self.key(field))}
        return [row for row in self.recorded_rows() if self.chunk_key(field, row, last_slab) in chunk_keys]

    def record(self, row: int, retry: ReadRetry | None = None) -> Record:
        """Return a record that should be there, or raise `DamageError`."""
        retry = retry or ReadRetry(self.objects)
        return retry(get_sealed, self.objects, self.record_key(row))


def allocate(recorded: dict[int, Any], parameters: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Give each distinct set of `parameters` a row of a store: the one that has it already, or the lowest free one.

    Args:
        recorded: The parameters of the rows that are taken, by row.
        parameters: Those that are asked for, (n, varying).

    Returns:
        The rows, in the order of `parameters` and without repeats; and the store's whole table (rows, varying),
        which has NaN in a row that is not used.
    """
    width = parameters.shape[1]
    recorded_rows = list(recorded)
    recorded_table = np.reshape(list(recorded.values()), (len(recorded), width))
    candidates = np.vstack([recorded_table, parameters])

    free_rows = (row for row in range(len(candidates)) if row not in recorded)
    row_of_candidate: dict[int, int] = {}
    for index in first_alike(candidates)[len(recorded) :]:
        if index not in row_of_candidate:
            row_of_candidate[index] = recorded_rows[index] if index < len(recorded) else next(free_rows)
    rows = list(row_of_candidate.values())

    row_count = max([*recorded_rows, *rows], default=-1) + 1
    table = np.full((row_count, width), np.nan)
    table[recorded_rows] = candidates[: len(recorded)]
    table[rows] = candidates[list(row_of_candidate)]
    return rows, table


def first_alike(points: np.ndarray) -> np.ndarray:
    """Return for each row of `points` the index of the first row that equals it up to round-off."""
    if not points.size:
        return np.zeros(len(points), dtype=int)

    # Above its floor a column is scaled like a logarithm, so that the comparison is relative for parameters that span
    # many decades. Below, it is linear, so that round-off next to zero counts as zero.
    floor = np.maximum(np.abs(points).max(axis=0) * 1e-3, 1e-300)
    floor = np.where((points > 0).all(axis=0), points.min(axis=0), floor)
    scaled = np.arcsinh(points / floor)

    neighbours = KDTree(scaled).query_ball_point(scaled, SAME_UP_TO, p=np.inf)
    return np.array([min(indices) for indices in neighbours])


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return a clause for each key whose value has changed, for a message."""
    return [
        f"{key} was {old.get(key, 'absent')} and is now {new.get(key, 'absent')}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]
