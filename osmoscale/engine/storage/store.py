"""The snapshot store: its Zarr v3 layout, which model it belongs to, and which row holds what.

Each trajectory has a record in `records/`, written after its chunks and holding their checksums.
The records are the truth; the metadata and the small arrays are rebuilt when they differ.
"""

import json
import warnings
from dataclasses import asdict, dataclass
from math import ceil, prod
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from osmoscale.engine.interface import Model
from osmoscale.engine.storage.checkpoints import digest, read_sealed
from osmoscale.errors import FormatError, InputError
from osmoscale.host.files import read_json, replacing

FORMAT_VERSION = 1
SLAB_BYTES = 2**24


@dataclass(frozen=True)
class Store:
    """`slab` is the number of time steps in a chunk; `fields` lists [dimension, size] pairs."""

    path: Path
    parameter_names: list[str]
    fields: dict[str, list[list[Any]]]
    settings: dict[str, Any]
    slab: int

    @classmethod
    def open(cls, path: Path) -> Self:
        header = read_json(path / "zarr.json").get("attributes", {}).get("osmoscale")
        if not isinstance(header, dict) or not isinstance(header.get("format_version"), int):
            raise FormatError(
                f"{path} is no osmoscale snapshot store, or its zarr.json is damaged. "
                "Check the folder; training again repairs a damaged zarr.json."
            )
        if (version := header.pop("format_version")) > FORMAT_VERSION:
            raise FormatError(f"{path} has format {version}, from a newer release. Upgrade osmoscale.")
        return cls(path, **header)

    @classmethod
    def for_model(cls, path: Path, model: Model) -> Self:
        """The store at `path` if it is this model's, or the one to be made there. Writes nothing."""
        fields: dict[str, Any] = {
            name: [[d, int(size)] for d, size in shape.items()] for name, shape in model.fields.items()
        }
        steps = max(shape[0][1] for shape in fields.values())
        step_bytes = sum(8 * prod(size for _, size in shape[1:]) for shape in fields.values())
        slab = ceil(steps / ceil(steps / max(1, SLAB_BYTES // step_bytes)))
        settings = json.loads(json.dumps(getattr(model, "settings", {})))
        wanted = cls(path, list(model.parameter_names), fields, settings, slab)
        advice = "Undo the change, or use another output folder."
        if not read_json(path / "zarr.json"):
            if any(record["model"] != wanted.identity for record in wanted.records().values()):
                raise InputError(f"{path} holds trajectories of another model. {advice}")
            return wanted
        found = cls.open(path)
        if changes := (
            _differences(found.settings, wanted.settings)
            or _differences({"parameters": found.parameter_names}, {"parameters": wanted.parameter_names})
            or _differences(found.fields, wanted.fields)
        ):
            raise InputError(f"{path} was made with other settings: {'; '.join(changes)}. {advice}")
        return found

    @property
    def identity(self) -> str:
        return digest(self.parameter_names, self.fields, self.settings)

    @property
    def steps(self) -> int:
        """The length of the longest time axis."""
        return max(self.shape(field)[0] for field in self.fields)

    def shape(self, field: str) -> tuple[int, ...]:
        return tuple(size for _, size in self.fields[field])

    def slabs(self, field: str) -> int:
        return ceil(self.shape(field)[0] / self.slab)

    def chunk_shape(self, field: str) -> tuple[int, ...]:
        steps, *rest = self.shape(field)
        return (min(self.slab, steps), *rest)

    def chunk_path(self, field: str, row: int, slab: int) -> Path:
        return self.path / field / (f"c.{row}.{slab}" + ".0" * (len(self.fields[field]) - 1))

    def record_path(self, row: int) -> Path:
        return self.path / "records" / f"{row}.json"

    @property
    def trajectory_files(self) -> int:
        return 1 + sum(map(self.slabs, self.fields))

    @property
    def trajectory_bytes(self) -> int:
        chunks = sum(8 * self.slabs(field) * prod(self.chunk_shape(field)) for field in self.fields)
        return chunks + 4096 * self.trajectory_files

    def records(self) -> dict[int, dict[str, Any]]:
        """The readable records, of finished and of failed trajectories, by row."""
        paths = (path for path in (self.path / "records").glob("*.json") if path.stem.isdigit())
        return dict(sorted((int(path.stem), record) for path in paths if (record := read_sealed(path))))

    def __len__(self) -> int:
        """The number of rows, finished or not."""
        return read_json(self.path / "parameters" / "zarr.json").get("shape", [0])[0]

    def allocate(self, parameters: np.ndarray, records: dict[int, dict[str, Any]]) -> tuple[list[int], np.ndarray]:
        """A row for each distinct set of `parameters`, and the store's whole table with them in it."""
        known = np.array([record["parameters"] for record in records.values()])
        candidates = np.vstack([known.reshape(len(records), parameters.shape[1]), parameters])
        rows, taken = list(records), {}
        free = (row for row in range(len(candidates)) if row not in records)
        for index in first_alike(candidates)[len(records) :]:
            if index not in taken:
                taken[index] = rows[index] if index < len(rows) else next(free)
        table = np.full((max([*rows, *taken.values()]) + 1, parameters.shape[1]), np.nan)
        table[rows] = candidates[: len(rows)]
        table[list(taken.values())] = candidates[list(taken)]
        return list(taken.values()), table

    def publish(self, table: np.ndarray, arrays: dict[str, Any]) -> None:
        """Bring the metadata and the small arrays up to date. Zarr encodes them, and we write them durably."""
        import zarr  # only the driver needs it
        from zarr.codecs import Crc32cCodec

        header = {**asdict(self), "format_version": FORMAT_VERSION}
        del header["path"]
        files: dict[str, Any] = {}
        group = zarr.create_group(zarr.storage.MemoryStore(files), attributes={"osmoscale": header})

        def create(name: str, dimensions: Any, shape: Any, chunks: Any, dtype: Any) -> Any:
            return group.create_array(
                name,
                shape=shape,
                chunks=tuple(max(1, size) for size in chunks),
                dtype=dtype,
                fill_value=np.nan if np.dtype(dtype).kind == "f" else None,
                dimension_names=dimensions,
                compressors=Crc32cCodec(),
                chunk_key_encoding={"name": "default", "separator": "."},
                config={"write_empty_chunks": True},
            )

        for field, shape in self.fields.items():
            dimensions = ["trajectory", *(name for name, _ in shape)]
            create(field, dimensions, (len(table), *self.shape(field)), (1, *self.chunk_shape(field)), "<f8")
        names = np.array(self.parameter_names, dtype=np.dtypes.StringDType())
        small = {
            **arrays,
            "parameter": (["parameter"], names),
            "parameters": (["trajectory", "parameter"], table),
        }
        for name, (dimensions, values) in small.items():
            create(name, dimensions, np.shape(values), np.shape(values), np.asarray(values).dtype)[...] = values
        with warnings.catch_warnings(action="ignore"):  # that consolidation is not in the specification
            zarr.consolidate_metadata(group.store)
        for key in sorted(files, key=lambda key: key == "zarr.json"):
            path, content = self.path / key, files[key].to_bytes()
            if not path.exists() or path.read_bytes() != content:
                with replacing(path) as file:
                    file.write(content)


def first_alike(points: np.ndarray) -> np.ndarray:
    """For each row, the index of the first row that equals it up to round-off."""
    if not points.size:
        return np.zeros(len(points), dtype=int)
    # Relative to each value, for parameters that span many decades; round-off next to zero counts as zero.
    floor = np.maximum(np.abs(points).max(axis=0) * 1e-3, 1e-300)
    floor = np.where((points > 0).all(axis=0), points.min(axis=0), floor)
    scaled = np.arcsinh(points / floor)
    return np.array([min(near) for near in KDTree(scaled).query_ball_point(scaled, 1e-12, p=np.inf)])


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [
        f"{key} was {old.get(key, 'absent')} and is now {new.get(key, 'absent')}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]
