"""The keys of a campaign file, with their defaults and limits. `docs/campaign-file.md` says what each means."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from osmoscale.engine.internal import DENSITIES, MAX_TRAJECTORIES, METHODS
from osmoscale.errors import suggestion
from osmoscale.host.settings import Section
from osmoscale.model.formulas import Formula
from osmoscale.model.parameters import PHYSICAL, ParameterSpace
from osmoscale.model.problem import ELASTIC, HARMONIC
from osmoscale.model.time_grid import EULER, ORDERS, SHORTEST_STEP, TimeGrid
from osmoscale.training.config.values import at_most, length_or_auto, one_of, parameter_setting, two_errors

MAX_NODES = 2_000_000
MAX_STEPS = 100_000
MAX_SAMPLES = 8192  # solves of the large ROM that an emulator may learn from

PAPER_PARAMETERS = {"alpha": [0.1, 1.0], "beta": [0.001, 0.1], "gamma": 0.1, "u_ext": 0.0, "u_init": 1.0}
PAPER_SHAPES = {"delta_1": "exp(-theta**2)", "delta_2": "0.1 * sin(10 * theta)"}

# No shape may have these names, which are keywords of `solve` and columns of a sweep.
RESERVED = (*PHYSICAL, "conservative", "time", "mass", "volume", "mean", "variance", "status")

# The keys that name a file, as (section, key).
PATHS = (("mesh", "file"), ("mesh", "outline"), ("training", "file"))

# The keys that replace others of their section, and those others.
ALTERNATIVES = {
    ("mesh", "file"): ["shape", "nodes", "radius", "outline"],
    ("mesh", "outline"): ["shape", "radius"],
    ("training", "file"): ["sampling", "points", "count", "seed", "corners", "density"],
    ("reduction", "target_error"): ["pod_tolerance", "ei_tolerance"],
}

Tolerance = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, at_most(MAX_TRAJECTORIES)]  # of trajectories


class MeshSection(Section):
    """`[mesh]`: the cell, its reference mesh, and how that mesh follows the membrane."""

    shape: Annotated[str, one_of("disk", "ball")] = "disk"
    nodes: Annotated[int, Field(ge=4), at_most(MAX_NODES)] = 3988
    radius: float = Field(default=1.0, gt=1e-30, lt=1e30)
    file: str | None = None
    outline: str | None = None
    centre: list[float] | None = Field(default=None, min_length=2, max_length=3)
    degree: int = Field(default=1, ge=1, le=2)
    cell: int | str | None = None
    smoothing: Annotated[float | str, BeforeValidator(length_or_auto)] | None = None
    extension: Annotated[str, one_of(ELASTIC, HARMONIC)] | None = None
    sliding: bool | None = None

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        """Refuse a key that cannot work with the others."""
        if self.smoothing and not (self.outline or self.file):
            raise ValueError("smoothing rounds off mesh.outline or mesh.file. Give one, or remove mesh.smoothing.")
        if self.cell is not None and not self.outline:
            raise ValueError("cell picks one of the cells in mesh.outline. Give that, or remove mesh.cell.")
        if self.sliding and self.degree == 2:
            raise ValueError("sliding needs degree = 1. Change one of them.")
        return self

    @property
    def dimension(self) -> int:
        """The dimension of the built-in shape. It says nothing of a mesh file or an outline."""
        return 2 if self.shape == "disk" else 3


class TimeSection(Section):
    """`[time]`: the time steps and their scheme."""

    end: float = Field(default=1.0, gt=0)
    steps: Annotated[int, Field(ge=1), at_most(MAX_STEPS)] = 100
    scheme: Annotated[str, one_of(*ORDERS)] = EULER
    grading: float = Field(default=1.0, ge=1)

    @property
    def grid(self) -> TimeGrid:
        """The time grid that these keys describe."""
        return TimeGrid(self.end, self.steps, self.scheme, self.grading)

    @model_validator(mode="after")
    def _first_step_is_resolved(self) -> Self:
        """Refuse a grading so steep that the first step vanishes in round-off."""
        if self.grid.first_step_vanishes:
            # The first step is steps^-grading of the whole time. The limit is rounded down to a tenth.
            max_grading = math.floor(10 * math.log(SHORTEST_STEP) / -math.log(self.steps)) / 10
            raise ValueError(
                f"with grading = {self.grading:g} and {self.steps:,} steps, the first step vanishes in round-off. "
                f"Set time.grading to at most {max_grading:g}, or take fewer steps."
            )
        return self


class TrainingSection(Section):
    """`[training]`: the parameters at which the solver's trajectories are taken."""

    sampling: Annotated[str, one_of(*METHODS)] = "grid"
    points: Count = Field(default=3, ge=1)
    count: Count = Field(default=81, ge=1)
    seed: int = Field(default=0, ge=0)
    corners: bool = True
    density: Annotated[str, one_of(*DENSITIES)] = "uniform"
    file: str | None = None
    max_trajectories: Count = Field(default=200, ge=1)

    @model_validator(mode="after")
    def _size_fits_sampling(self) -> Self:
        """Refuse `count` for a grid, and `points` in place of `count` for the other samplings."""
        has_points = "points" in self.model_fields_set
        has_count = "count" in self.model_fields_set
        if self.sampling == "grid" and has_count:
            raise ValueError('a grid takes points (per axis), not count. For count, set sampling = "sobol".')
        if self.sampling != "grid" and has_points and not has_count:
            raise ValueError(f'sampling = "{self.sampling}" takes count (in all), not points.')
        return self


class SnapshotsSection(Section):
    """`[snapshots]`: how the trajectories are stored."""

    precision: Annotated[str, one_of("double", "single")] = "double"


class ReductionSection(Section):
    """`[reduction]`: the tolerances of the POD and the EI, or an error for which training finds them."""

    pod_tolerance: Tolerance = 1e-3
    ei_tolerance: Tolerance = 1e-3
    target_error: Tolerance | None = None


class OnlineSection(Section):
    """`[online]`: the faster models that are made from the large ROM."""

    error: Annotated[list[float], BeforeValidator(two_errors)] | None = None
    emulator: bool = False
    max_samples: Annotated[int, Field(ge=256), at_most(MAX_SAMPLES)] = 4096


class ValidationSection(Section):
    """`[validation]`: the unseen parameters at which the models are compared with the solver."""

    count: Count = Field(default=20, ge=0)
    seed: int = Field(default=0, ge=0)


class Config(Section):
    """A whole campaign file. The defaults are the paper's case."""

    mesh: MeshSection = MeshSection()
    time: TimeSection = TimeSection()
    parameters: dict[str, Annotated[Any, BeforeValidator(parameter_setting)]] = Field(default_factory=dict)
    shapes: dict[str, str] = Field(default_factory=lambda: dict(PAPER_SHAPES))
    training: TrainingSection = TrainingSection()
    snapshots: SnapshotsSection = SnapshotsSection()
    reduction: ReductionSection = ReductionSection()
    online: OnlineSection = OnlineSection()
    validation: ValidationSection = ValidationSection()

    @property
    def space(self) -> ParameterSpace:
        """The values and ranges of all parameters, with the defaults for those that are not set."""
        ranges: dict[str, Any] = PAPER_PARAMETERS | {name: [0.0, 1.0] for name in self.shapes}
        logarithmic = []
        for name, setting in self.parameters.items():
            has_scale = isinstance(setting, dict)
            ranges[name] = setting["range"] if has_scale else setting
            if has_scale and setting["scale"] == "log":
                logarithmic.append(name)
        return ParameterSpace(ranges, tuple(logarithmic))

    @property
    def picks_first_round(self) -> bool:
        """Whether training has a target error, and the user has set no sampling for its first round.

        A `training.file` takes precedence over this.
        """
        has_sampling = bool(self.training.model_fields_set & {"sampling", "points"})
        return self.reduction.target_error is not None and not has_sampling

    def as_used(self) -> dict[str, Any]:
        """Return the settings in force: with the defaults filled in, and without those that another replaces.

        They go into model files, which are passed on; so a file is named without its folders.
        """
        used = self.model_dump(exclude_none=True)
        used["parameters"] = {**self.space.ranges, **self.parameters}

        for section, key in PATHS:
            if key in used[section]:
                used[section][key] = Path(used[section][key].replace("\\", "/")).name

        for (section, key), replaced in ALTERNATIVES.items():
            if key in used[section]:
                used[section] = _without(used[section], replaced)
        used["training"] = _without(used["training"], self._unused_training_keys())
        if not self.online.emulator:
            used["online"] = _without(used["online"], ["emulator", "max_samples"])
        return used

    def _unused_training_keys(self) -> list[str]:
        """Return the keys of `[training]` that play no part in this campaign."""
        if self.picks_first_round:
            return ["sampling", "points", "count", "corners", "density"]

        unused = ["count", "corners"] if self.training.sampling == "grid" else ["points"]

        # The rounds of a target use both of these: they draw their candidates by the seed, also after a grid.
        if not self.reduction.target_error:
            unused.append("max_trajectories")
            if self.training.sampling == "grid":
                unused.append("seed")
        return unused

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        """Make the checks that no single section makes."""
        self._check_alternatives()
        self._check_shapes()
        self._check_parameters()
        return self

    def _check_alternatives(self) -> None:
        """Refuse a key that is set beside one that replaces it."""
        for (section, key), replaced in ALTERNATIVES.items():
            set_keys = getattr(self, section).model_fields_set
            clashing = [other for other in replaced if other in set_keys]
            if key in set_keys and clashing:
                raise ValueError(f"{section}.{key} replaces {section}.{clashing[0]}. Remove one of them.")

    def _check_shapes(self) -> None:
        """Refuse a shape whose name is taken or is no identifier, or whose formula cannot be parsed."""
        for name, text in self.shapes.items():
            if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in RESERVED:
                raise ValueError(f"shapes: {name!r} cannot name a shape. Use a name such as delta_3.")
            Formula(text, f"shapes.{name}")

    def _check_parameters(self) -> None:
        """Refuse an unknown parameter, and a negative diffusivity, tension or permeability."""
        names = [*PHYSICAL, *self.shapes]
        for name, value in self.space.ranges.items():
            if name not in names:
                hint = " A new shape needs a formula under [shapes]." if name.startswith("delta") else ""
                raise ValueError(f"parameters: unknown key {name!r}. {suggestion(name, names)}{hint}")

            lowest = value[0] if isinstance(value, list) else value
            if name in ("alpha", "beta", "gamma") and lowest < 0:
                raise ValueError(f"parameters.{name}: must not be negative, but is {value}.")


def _without(table: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}
