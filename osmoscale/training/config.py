"""The keys of a campaign file, their defaults and their limits."""

import json
import math
import os
import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from osmoscale.engine.internal import DENSITIES, MAX_TRAJECTORIES, METHODS, SCALES
from osmoscale.errors import InputError, OsmoscaleWarning, suggestion
from osmoscale.host.settings import Section, lower_keys, read_toml, validated
from osmoscale.labels.columns import named_row
from osmoscale.labels.numbers import refuse_units
from osmoscale.model.formulas import Formula
from osmoscale.model.parameters import PHYSICAL, ParameterSpace
from osmoscale.model.problem import ELASTIC, HARMONIC
from osmoscale.model.time_grid import EULER, ORDERS, SHORTEST_STEP, TimeGrid

MAX_NODES = 2_000_000
MAX_STEPS = 100_000
MAX_SAMPLES = 8192
AUTO = "auto"
PAPER_PARAMETERS = {"alpha": [0.1, 1.0], "beta": [0.001, 0.1], "gamma": 0.1, "u_ext": 0.0, "u_init": 1.0}
PAPER_SHAPES = {"delta_1": "exp(-theta**2)", "delta_2": "0.1 * sin(10 * theta)"}
# Keywords of `solve` and columns of a sweep.
RESERVED = (*PHYSICAL, "conservative", "time", "mass", "volume", "mean", "variance", "status")
PATHS = (("mesh", "file"), ("mesh", "outline"), ("training", "file"))
# Keys, and the others of their section that they replace.
ALTERNATIVES = {
    ("mesh", "file"): ["shape", "nodes", "radius", "outline"],
    ("mesh", "outline"): ["shape", "radius"],
    ("training", "file"): ["sampling", "points", "count", "seed", "corners", "density"],
    ("reduction", "target_error"): ["pod_tolerance", "ei_tolerance"],
}


def _one_of(*choices: str) -> AfterValidator:
    def check(value: str) -> str:
        if (choice := value.strip().lower()) not in choices:
            raise ValueError(f"unknown value {value!r}. {suggestion(value, choices)}")
        return choice

    return AfterValidator(check)


def _limit(most: int) -> AfterValidator:
    def check(value: int) -> int:
        if value > most:
            raise ValueError(f"{value:,} is over the limit of {most:,}. Ask for fewer.")
        return value

    return AfterValidator(check)


def _range(value: Any) -> float | list[float]:
    numbers = value if isinstance(value, list) else [value]
    if not all(type(n) in (int, float) and abs(n) < 1e300 and math.isfinite(n) for n in numbers) or (
        isinstance(value, list) and len(value) != 2
    ):
        raise ValueError(f"must be a number or [low, high], with decimal points and no quotes; not {value!r:.60}.")
    if isinstance(value, list) and not value[0] < value[1]:
        raise ValueError(f"needs low < high, not {value}. To fix the parameter, give one number.")
    return [float(n) for n in value] if isinstance(value, list) else float(value)


def _scaled_range(value: Any) -> Any:
    if not isinstance(value, dict):
        return _range(value)
    table = lower_keys(value)
    if table.keys() - {"range", "scale"} or not isinstance(table.get("range"), list):
        raise ValueError(f'must read {{ range = [low, high], scale = "log" }}; not {value!r:.60}.')
    ends, scale = _range(table["range"]), str(table.get("scale", "linear")).strip().lower()
    if scale not in SCALES:
        raise ValueError(f"unknown scale {scale!r}. {suggestion(scale, SCALES)}")
    if scale == "log" and min(table["range"]) <= 0:
        raise ValueError(f"a log scale needs a positive range, not {ends}. Raise its lower end.")
    return {"range": ends, "scale": scale}


def _two_errors(value: Any) -> list[float]:
    numbers = value if isinstance(value, list) else [value, value]
    if len(numbers) != 2 or not all(type(n) is float and 0 < n < 1 for n in numbers):
        raise ValueError(f"must be a number between 0 and 1, or [for u, for the transformation]; not {value!r:.60}.")
    return numbers


def _smoothing(value: Any) -> float | str:
    if isinstance(value, str) and value.strip().lower() == AUTO:
        return AUTO
    if type(value) not in (int, float) or not 0 <= value < 1e300:
        raise ValueError(f'must be "auto", a length in the units of the file, or 0 for none; not {value!r:.60}.')
    return float(value)


Tolerance = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, _limit(MAX_TRAJECTORIES)]


class MeshSection(Section):
    shape: Annotated[str, _one_of("disk", "ball")] = "disk"
    nodes: Annotated[int, Field(ge=4), _limit(MAX_NODES)] = 3988
    radius: float = Field(default=1.0, gt=1e-30, lt=1e30)
    file: str | None = None
    outline: str | None = None
    centre: list[float] | None = Field(default=None, min_length=2, max_length=3)
    degree: int = Field(default=1, ge=1, le=2)
    cell: int | str | None = None
    smoothing: Annotated[float | str, BeforeValidator(_smoothing)] | None = None
    extension: Annotated[str, _one_of(ELASTIC, HARMONIC)] | None = None
    sliding: bool | None = None

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.smoothing and not (self.outline or self.file):
            raise ValueError("smoothing rounds off mesh.outline or mesh.file. Give one, or remove mesh.smoothing.")
        if self.cell is not None and not self.outline:
            raise ValueError("cell picks one of the cells in mesh.outline. Give that, or remove mesh.cell.")
        if self.sliding and self.degree == 2:
            raise ValueError("sliding needs degree = 1. Change one of them.")
        return self

    @property
    def dimension(self) -> int:
        """Of the built-in shape."""
        return 2 if self.shape == "disk" else 3


class TimeSection(Section):
    end: float = Field(default=1.0, gt=0)
    steps: Annotated[int, Field(ge=1), _limit(MAX_STEPS)] = 100
    scheme: Annotated[str, _one_of(*ORDERS)] = EULER
    grading: float = Field(default=1.0, ge=1)

    @property
    def grid(self) -> TimeGrid:
        return TimeGrid(self.end, self.steps, self.scheme, self.grading)

    @model_validator(mode="after")
    def _first_step_counts(self) -> Self:
        if self.grid.first_step_vanishes:
            most = math.floor(10 * math.log(SHORTEST_STEP) / -math.log(self.steps)) / 10
            raise ValueError(
                f"with grading = {self.grading:g} and {self.steps:,} steps, the first step vanishes in round-off. "
                f"Set time.grading to at most {most:g}, or take fewer steps."
            )
        return self


class TrainingSection(Section):
    sampling: Annotated[str, _one_of(*METHODS)] = "grid"
    points: Count = Field(default=3, ge=1)
    count: Count = Field(default=81, ge=1)
    seed: int = Field(default=0, ge=0)
    corners: bool = True
    density: Annotated[str, _one_of(*DENSITIES)] = "uniform"
    file: str | None = None
    max_trajectories: Count = Field(default=200, ge=1)

    @model_validator(mode="after")
    def _size_fits_sampling(self) -> Self:
        given = self.model_fields_set
        if self.sampling == "grid" and "count" in given:
            raise ValueError('a grid takes points (per axis), not count. For count, set sampling = "sobol".')
        if self.sampling != "grid" and "points" in given and "count" not in given:
            raise ValueError(f'sampling = "{self.sampling}" takes count (in all), not points.')
        return self


class SnapshotsSection(Section):
    precision: Annotated[str, _one_of("double", "single")] = "double"


class ReductionSection(Section):
    pod_tolerance: Tolerance = 1e-3
    ei_tolerance: Tolerance = 1e-3
    target_error: Tolerance | None = None


class OnlineSection(Section):
    error: Annotated[list[float], BeforeValidator(_two_errors)] | None = None
    emulator: bool = False
    max_samples: Annotated[int, Field(ge=256), _limit(MAX_SAMPLES)] = 4096


class ValidationSection(Section):
    count: Count = Field(default=20, ge=0)
    seed: int = Field(default=0, ge=0)


class Config(Section):
    mesh: MeshSection = MeshSection()
    time: TimeSection = TimeSection()
    parameters: dict[str, Annotated[Any, BeforeValidator(_scaled_range)]] = Field(default_factory=dict)
    shapes: dict[str, str] = Field(default_factory=lambda: dict(PAPER_SHAPES))
    training: TrainingSection = TrainingSection()
    snapshots: SnapshotsSection = SnapshotsSection()
    reduction: ReductionSection = ReductionSection()
    online: OnlineSection = OnlineSection()
    validation: ValidationSection = ValidationSection()

    @property
    def space(self) -> ParameterSpace:
        given = {name: value["range"] if isinstance(value, dict) else value for name, value in self.parameters.items()}
        logarithmic = (
            name for name, value in self.parameters.items() if isinstance(value, dict) and value["scale"] == "log"
        )
        return ParameterSpace(PAPER_PARAMETERS | {name: [0.0, 1.0] for name in self.shapes} | given, tuple(logarithmic))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for (section, key), replaced in ALTERNATIVES.items():
            given = getattr(self, section).model_fields_set
            if key in given and (others := [other for other in replaced if other in given]):
                raise ValueError(f"{section}.{key} replaces {section}.{others[0]}. Remove one of them.")
        for name, text in self.shapes.items():
            if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in RESERVED:
                raise ValueError(f"shapes: {name!r} cannot name a shape. Use a name such as delta_3.")
            Formula(text, f"shapes.{name}")
        for name, value in self.space.ranges.items():
            if name not in (known := [*PHYSICAL, *self.shapes]):
                hint = " A new shape needs a formula under [shapes]." if name.startswith("delta") else ""
                raise ValueError(f"parameters: unknown key {name!r}. {suggestion(name, known)}{hint}")
            if name in ("alpha", "beta", "gamma") and (value[0] if isinstance(value, list) else value) < 0:
                raise ValueError(f"parameters.{name}: must not be negative, but is {value}.")
        return self

    def as_used(self) -> dict[str, Any]:
        """The settings in force, with the defaults filled in and without those that another replaces.

        They go into model files, which are passed on; so a file is named without its folders.
        """
        used = {**self.model_dump(exclude_none=True), "parameters": {**self.space.ranges, **self.parameters}}
        for section, key in PATHS:
            if key in used[section]:
                used[section][key] = Path(used[section][key].replace("\\", "/")).name
        for (section, key), replaced in ALTERNATIVES.items():
            if key in used[section]:
                used[section] = {name: value for name, value in used[section].items() if name not in replaced}
        unused = ["count", "seed", "corners"] if self.training.sampling == "grid" else ["points"]
        if not self.reduction.target_error:
            unused.append("max_trajectories")
        elif not self.training.model_fields_set & {"sampling", "points"}:
            unused = ["sampling", "points", "count", "corners", "density"]
        used["training"] = {name: value for name, value in used["training"].items() if name not in unused}
        if not self.online.emulator:
            used["online"] = {name: value for name, value in used["online"].items() if name == "error"}
        return used


def read_config(source: Any, overrides: Sequence[str] = ()) -> Config:
    """A campaign file, a dict of its tables, or None for the defaults; changed by `overrides` as section.key=value."""
    if not isinstance(source, str | os.PathLike | Mapping | None):
        raise InputError(
            f"A campaign must be the path of its file, or a dict of its tables; not {type(source).__name__}."
        )
    if isinstance(overrides, str | Mapping) or not isinstance(overrides, Iterable):
        raise InputError(f'overrides must be a list, as in ["training.points=5"]; not {type(overrides).__name__}.')
    path = Path(source) if source and not isinstance(source, Mapping) else None
    data = lower_keys(read_toml(path) if path else _plain(source or {}))
    if path and not data:
        warnings.warn(f"{path} sets nothing, so the paper's case is used.", OsmoscaleWarning, stacklevel=1)
    data = {name: lower_keys(table) if isinstance(table, dict) else table for name, table in data.items()}
    for section, key in PATHS:
        if path and isinstance(table := data.get(section), dict) and isinstance(table.get(key), str):
            table[key] = str(path.parent / table[key].replace("\\", "/"))
    changes: dict[str, dict[str, Any]] = {}
    for override in overrides:
        if not (match := re.fullmatch(r"\s*(\w+)\.(\w+)\s*=(.*)", str(override), re.DOTALL)):
            raise InputError(f"Cannot read --set {override!r}. Write section.key=value, as in training.points=5.")
        section, key = match[1].lower(), match[2].lower()
        changes.setdefault(section, {})[key] = _value(
            match[3].strip(), is_text=section == "shapes" or (section, key) in PATHS
        )
    for section, table in sorted(changes.items()):  # so the mesh is settled before the shapes
        old = data.get(section, _default_shapes(data) if section == "shapes" else {})
        if isinstance(old, dict):
            data[section] = {key: value for key, value in old.items() if key not in _displaced(section, table)} | table
    if not _default_shapes(data):
        data.setdefault("shapes", {})
    origin = "The campaign" if isinstance(source, Mapping) else str(path or "")
    return validated(Config, data, " with ".join(filter(None, [origin, "--set" if overrides else ""])))


def as_toml(value: float | str | bool) -> str:
    return json.dumps(value)


def _plain(value: Any, key: str = "") -> Any:
    """The value of that dotted `key` as TOML would give it. None leaves a key out."""
    table = named_row(value) if "." not in key or isinstance(value, Mapping) else None
    if table is not None:
        entries = {str(name): entry for name, entry in table.items() if entry is not None}
        return {name: _plain(entry, f"{key}.{name}".lstrip(".")) for name, entry in entries.items()}
    refuse_units(value, key)
    if isinstance(value, list | tuple):
        return [_plain(entry, key) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _default_shapes(data: dict[str, Any]) -> dict[str, str]:
    return {} if isinstance(data.get("mesh"), dict) and "outline" in data["mesh"] else PAPER_SHAPES


def _value(text: str, is_text: bool) -> Any:
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
    return text if is_text and not isinstance(value, str) else value


def _displaced(section: str, changes: dict[str, Any]) -> list[str]:
    """The keys of the file that give way to an override."""
    displaced = ["count"] if changes.get("sampling") == "grid" else []
    for (its_section, key), replaced in ALTERNATIVES.items():
        if its_section == section:
            displaced += replaced if key in changes else [key] if changes.keys() & replaced else []
    return displaced
