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

from osmoscale.engine.storage.checks import digest, get_sealed
from osmoscale.engine.storage.chunks import ChunkFormat
from osmoscale.engine.storage.layout import Entry, Layout, Record, piece_length, slab_within
from osmoscale.engine.storage.objects import Objects, ReadRetry, find
from osmoscale.errors import DamageError, FormatError, InputError, refuse_if_newer

FORMAT_VERSION = 3  # a store has the lowest that it can: 2 if steady, 3 with pieces or in single precision
SLAB_BYTES = 2**24
SINGLE_GAIN = 2.4  # by which single precision with compression shrinks smooth fields, at least
OTHER_SETTINGS = "Undo the change, or use another output folder."


@dataclass(frozen=True)
class Store(Layout):
    """A chunk holds one slab of one trajectory. `pieces` has their length for each field whose chunks are shards."""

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
        return cls._described(objects, name, find(objects, f"{name}.zarr/zarr.json"))

    @classmethod
    def laid_out(
        cls,
        objects: Objects,
        name: str,
        parameter_names: list[str],
        fields: dict[str, list[list[Any]]],
        settings: dict[str, Any],
        steady: bool = False,
        precision: str | None = None,
    ) -> Self:
        """The store of that name if it has this layout, or the one to be made. Writes nothing.

        Without a `precision`, any will do.
        """
        new = cls(objects, name, parameter_names, fields, settings, 1, steady, precision or "double")
        if not (root := find(objects, f"{name}.zarr/zarr.json")):
            return new._chunked()
        found = cls._described(objects, name, root)
        if changes := (
            differences(found.settings, settings)
            or differences({"parameters": found.parameter_names}, {"parameters": parameter_names})
            or differences(found.fields, fields)
            or differences({"steady": found.steady}, {"steady": steady})
            or differences({"precision": found.precision}, {"precision": precision or found.precision})
        ):
            raise InputError(f"{found.url} was made with other settings: {'; '.join(changes)}. {OTHER_SETTINGS}")
        return found

    @classmethod
    def _described(cls, objects: Objects, name: str, root: dict[str, Any]) -> Self:
        header, url = root.get("attributes", {}).get("osmoscale"), objects.describe(f"{name}.zarr")
        if not isinstance(header, dict) or not isinstance(header.get("format_version"), int):
            raise FormatError(
                f"{url} is no osmoscale snapshot store, or its zarr.json is damaged. "
                "Check the folder; training again repairs a damaged zarr.json."
            )
        refuse_if_newer(url, header.pop("format_version"), FORMAT_VERSION)
        return cls(objects, name, **header)

    def _chunked(self) -> Self:
        store = replace(self, slab=slab_within(SLAB_BYTES, self.steps, self.step_bytes))
        lengths = {field: piece_length(store.chunk_shape(field)) for field in self.fields}
        return replace(store, pieces={field: length for field, length in lengths.items() if length})

    @property
    def header(self) -> dict[str, Any]:
        layout = {"parameter_names": self.parameter_names, "fields": self.fields, "settings": self.settings}
        version: dict[str, Any] = {"steady": True, "format_version": 2} if self.steady else {"format_version": 1}
        if self.pieces or self.precision != "double":
            version |= {"precision": self.precision, "pieces": self.pieces, "format_version": 3}
        return {**layout, "slab": self.slab, **version}

    @property
    def url(self) -> str:
        return self.objects.describe(f"{self.name}.zarr")

    @cached_property
    def identity(self) -> str:
        return digest(self.parameter_names, self.fields, self.settings)

    def chunk_shape(self, field: str) -> tuple[int, ...]:
        steps, *rest = self.shape(field)
        return (min(self.slab, steps), *rest)

    def chunk_format(self, field: str) -> ChunkFormat:
        return ChunkFormat(self.chunk_shape(field), self.precision, self.pieces.get(field))

    def has_pieces(self, field: str) -> bool:
        return field in self.pieces

    def key(self, name: str) -> str:
        return f"{self.name}.zarr/{name}"

    def chunk_key(self, field: str, row: int, slab: int) -> str:
        indices = [slab, *[0] * len(self.fields[field])][:-1]
        return self.key(".".join(map(str, [f"{field}/c", row, *indices])))

    def read_slab(
        self, field: str, entry: Entry, index: int, retry: ReadRetry | None, places: np.ndarray | None = None
    ) -> np.ndarray:
        """Checked against the trajectory's record."""
        row, record = entry
        if "checksums" not in record or record["model"] != self.identity:
            raise DamageError(f"{self.objects.describe(self.record_key(row))} does not record a finished trajectory")
        key, checksum = self.chunk_key(field, row, index), record["checksums"][field][index]
        retry = retry or ReadRetry(self.objects)
        values = retry(self.chunk_format(field).get, self.objects, key, checksum, places)
        return values[: self.shape(field)[0] - index * self.slab]

    def record_key(self, row: int) -> str:
        return self.key(f"records/{row}.json")

    @property
    def trajectory_files(self) -> int:
        return 1 + sum(map(self.slabs, self.fields))

    @property
    def trajectory_bytes(self) -> int:
        """About."""
        chunks = sum(8 * self.slabs(field) * prod(self.chunk_shape(field)) for field in self.fields)
        return int(chunks / (1 if self.precision == "double" else SINGLE_GAIN)) + 4096 * self.trajectory_files

    def recorded_rows(self) -> list[int]:
        """The rows with a record, of a finished or of a failed trajectory, from one listing."""
        stems = (name.removesuffix(".json") for name in self.objects.list(self.key("records")))
        return sorted(int(stem) for stem in stems if stem.isdigit())

    def finished_rows(self) -> list[int]:
        """The recorded rows whose last chunk is there, from two listings. Nothing is read, so it is a forecast."""
        field = max(self.fields, key=lambda field: self.shape(field)[0])
        chunks = {self.key(f"{field}/{name}") for name in self.objects.list(self.key(field))}
        return [row for row in self.recorded_rows() if self.chunk_key(field, row, self.slabs(field) - 1) in chunks]

    def record(self, row: int, retry: ReadRetry | None = None) -> Record:
        """A record that should be there."""
        return (retry or ReadRetry(self.objects))(get_sealed, self.objects, self.record_key(row))


def allocate(known: dict[int, Any], parameters: np.ndarray) -> tuple[list[int], np.ndarray]:
    """A row for each distinct set of `parameters`, beside the `known` ones by row; and the table of them all."""
    rows, taken = list(known), {}
    candidates = np.vstack([np.reshape(list(known.values()), (len(known), parameters.shape[1])), parameters])
    free = (row for row in range(len(candidates)) if row not in known)
    for index in first_alike(candidates)[len(known) :]:
        if index not in taken:
            taken[index] = rows[index] if index < len(rows) else next(free)
    table = np.full((max([*rows, *taken.values()], default=-1) + 1, parameters.shape[1]), np.nan)
    table[rows] = candidates[: len(rows)]
    table[list(taken.values())] = candidates[list(taken)]
    return list(taken.values()), table


def first_alike(points: np.ndarray) -> np.ndarray:
    """For each row, the index of the first row that equals it up to round-off."""
    if not points.size:
        return np.zeros(len(points), dtype=int)
    # Relative to each value, for parameters that span many decades; round-off next to zero counts as zero.
    floor = np.maximum(np.abs(points).max(axis=0) * 1e-3, 1e-300)
    floor = np.where((points > 0).all(axis=0), points.min(axis=0), floor)
    scaled = np.arcsinh(points / floor)
    return np.array([min(near) for near in KDTree(scaled).query_ball_point(scaled, 1e-12, p=np.inf)])


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [
        f"{key} was {old.get(key, 'absent')} and is now {new.get(key, 'absent')}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]
