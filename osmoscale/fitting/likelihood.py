"""Least squares over the trained box and the cell's size, and intervals from the profile likelihood."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from osmoscale.errors import InputError, SolveError
from osmoscale.fitting.measurements import Measurements
from osmoscale.fitting.weights import moderated
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.rom import Rom
from osmoscale.online.storage import Model

EMULATOR_CANDIDATES = 2000  # random points, from the best of which the searches begin
ROM_CANDIDATES = 256  # likewise; fewer, since a ROM's solves are slower
SEARCHES = 3  # local ones, each from a candidate of its own
REWEIGHINGS = 3  # rounds of adjusting the deviations and fitting again
DIFFERENCE_STEP = 1e-6  # of a range, for finite differences
MAX_SIZE = 4.0  # the factor by which the cell's volume may differ from the mesh's, either way
MESH_SIZE_COORDINATE = 0.5  # the last coordinate of a point whose cell has just the mesh's volume
DIVERGED_RESIDUAL = 10.0  # the relative residual that stands for a solve that diverged
LEAST_NOISE = 1e-9  # in the unit of the residuals. It keeps the intervals of exact data from closing
NEGLIGIBLE_GAIN = 0.05  # in the sum of squares, as a share of the growth that ends an interval


class Interval(NamedTuple):
    """The 95 % interval of one coordinate of the unit cube."""

    low: float
    high: float
    is_open: tuple[bool, bool]  # for each end, whether it is merely that of the trained range


def volumes_at(grid: TimeGrid, volumes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the volumes at `times`, (..., times), from the `volumes` (..., steps + 1) at the steps of the `grid`.

    Past the end they go on as in the last step, which a cell that is smaller than the mesh needs.
    """
    within = np.minimum(times, grid.end)
    interpolated = grid.interpolate(lambda steps: volumes[..., steps, None], within)[..., 0]
    last_rate = (volumes[..., -1:] - volumes[..., -2:-1]) / grid.lengths[-1]
    return interpolated + last_rate * (times - within)


class Likelihood:
    """The least-squares problem of a fit, with the best point that has been found so far.

    A *point* of the unit cube stands for the free parameters, and in its last coordinate for the cell's size.

    A cell that is s times as long has sᵈ times the volume, and gets there s times later. So the model serves for all
    sizes. Strictly, α and β should be divided by s as well, which is left out: they may be fixed, and s is near 1.

    In the residuals, the model's volumes are multiplied by `corrections`, one for each measurement.

    Attributes:
        deviations: What the residuals are divided by. None if the table has none; they are then relative.
        free_names: The parameters that are fitted, in the order of a point's coordinates.
        best, best_squares: The best point so far, and the sum of its squared residuals.
    """

    def __init__(
        self, model: Model, measured: Measurements, fixed: Mapping[str, float], corrections: np.ndarray | float = 1.0
    ) -> None:
        self.model = model
        self.measured = measured
        self.fixed = fixed
        self._corrections = corrections
        self.deviations = None if measured.deviations is None else moderated(measured.deviations, measured.volumes)

        self.free_names = [name for name in model.problem.space.names if name not in fixed]
        unknowns = len(self.free_names) + 1  # with the size
        self.degrees_of_freedom = len(measured.times) - unknowns
        if not self.free_names:
            raise InputError("No parameter is left to fit. Fix fewer, or train with a range for one.")
        if self.degrees_of_freedom < 2:
            raise InputError(
                f"{len(measured.times)} measurements are too few for {len(self.free_names)} parameter(s) and the "
                f"cell's size. Give {unknowns + 2} or more, or fix the parameters that you know."
            )

        self.best = np.full(unknowns, 0.5)
        self.best_squares = np.inf

    def search(self, start: np.ndarray | None = None) -> None:
        """Find `best`, from `start` or from all over the box."""
        all_free = np.ones(len(self.best), dtype=bool)
        starts = self._starts() if start is None else [start]
        for point in starts:
            self._minimize(point, all_free)

        if not np.isfinite(self.volumes(self.best[None])).all():
            raise SolveError("The ROM diverges wherever the fit tried it. Check the fixed values, or train it again.")

    def reweigh(self) -> None:
        """Believe the table's deviations as far as the residuals bear them out, and fit again with those weights."""
        measured = self.measured
        if measured.deviations is None:
            return

        for _ in range(REWEIGHINGS):
            misses = measured.volumes - self.volumes(self.best[None])[0]
            self.deviations = moderated(measured.deviations, measured.volumes, misses)
            self.best_squares = np.inf  # sums with other weights do not compare
            self.search(self.best)

    @property
    def noise(self) -> float:
        """The residuals' standard deviation: a share of the volume, or a multiple of the `deviations`."""
        return max(float(np.sqrt(self.best_squares / self.degrees_of_freedom)), LEAST_NOISE)

    @property
    def relative_noise(self) -> float:
        """The `noise` as a share of the volume. With deviations, it is the even noise that would tell as much."""
        if self.deviations is None:
            return self.noise
        return self.noise / float(np.sqrt(np.mean((self.measured.volumes / self.deviations) ** 2)))

    @cached_property
    def intervals(self) -> list[Interval]:
        """The interval of each coordinate, with the size's last.

        Finding them may come upon a much better point. Then `best` moves there, and they are found again.
        """
        while True:
            best = self.best
            best_squares = self.best_squares
            t_quantile = special.stdtrit(self.degrees_of_freedom, 0.975)  # Student's, for 95 % on two sides
            allowed_growth = (t_quantile * self.noise) ** 2
            intervals = [self._interval(axis, best, best_squares, allowed_growth) for axis in range(len(best))]

            if best_squares - self.best_squares < NEGLIGIBLE_GAIN * allowed_growth:
                # Back to the point that the intervals were taken about.
                self.best = best
                self.best_squares = best_squares
                return intervals
            self.search(self.best)

    def table(self, points: np.ndarray) -> np.ndarray:
        """Return the model's varying parameters, (n, varying), at `points` (n, free + 1) and with the fixed values."""
        space = self.model.problem.space
        is_free = np.array([name in self.free_names for name in space.names])
        in_unit_cube = np.full((len(points), len(is_free)), 0.5)
        in_unit_cube[:, is_free] = points[:, :-1]

        table = space.from_unit(in_unit_cube)
        table[:, ~is_free] = [self.fixed[name] for name in space.names if name in self.fixed]
        return table

    @staticmethod
    def size(coordinate: float) -> float:
        """Return the cell's volume over the mesh's, for the last `coordinate` of a point."""
        return float(MAX_SIZE ** (2 * coordinate - 1))

    def model_times(self, size: float, times: np.ndarray) -> np.ndarray:
        """Return the times at which the model is where a cell of that `size` is at `times`."""
        if self.measured.is_relative:  # ratios of volumes tell no size
            return times
        return times / size ** (1 / self.model.problem.mesh.dimension)

    def volumes(self, points: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """Return the model's volumes, (points, times), in the unit of the measured ones; by default at their times."""
        if times is None:
            times = self.measured.times
        at_steps = self.model.solve(self.table(points)).volume
        if self.measured.is_relative:
            at_steps = at_steps / at_steps[:, :1] * self.measured.volumes[0]

        # Points of one size share their times, and so are interpolated together.
        volumes = np.empty((len(points), len(times)))
        for coordinate in np.unique(points[:, -1]):
            size = self.size(coordinate)
            rows = points[:, -1] == coordinate
            volumes[rows] = size * volumes_at(self.model.problem.grid, at_steps[rows], self.model_times(size, times))
        return volumes

    def residuals(self, points: np.ndarray) -> np.ndarray:
        """Return the residuals, (points, measurements): relative to the deviations, or else to the model's volumes."""
        return self._residuals_of(self.volumes(points) * self._corrections)

    def jacobian(self, point: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives by the coordinates that `is_free` marks, (measurements, those).

        They are finite differences, so one batch of solves gives them, for any kind of model.
        """
        steps = np.where(point < 0.5, DIFFERENCE_STEP, -DIFFERENCE_STEP)  # inwards, to stay in the box
        moved_points = point + np.diag(steps)[is_free]
        at_point, *at_moved_points = self.residuals(np.vstack([point, moved_points]))
        return (np.array(at_moved_points) - at_point).T / steps[is_free]

    def _residuals_of(self, volumes: np.ndarray) -> np.ndarray:
        """Return the residuals for the model's `volumes` (points, measurements), which are NaN where it diverged."""
        measured = self.measured
        volumes = np.where(volumes > 0, volumes, measured.volumes / (1 + DIVERGED_RESIDUAL))
        scales = volumes if self.deviations is None else self.deviations
        return (measured.volumes - volumes) / scales

    def _starts(self) -> np.ndarray:
        """Return the best of many random points, each with about the size that suits it: (`SEARCHES`, free + 1)."""
        count = ROM_CANDIDATES if isinstance(self.model, Rom) else EMULATOR_CANDIDATES
        points = np.random.default_rng(0).random((count, len(self.best)))
        points[:, -1] = MESH_SIZE_COORDINATE
        volumes = self.volumes(points)

        median_ratios = np.median(self.measured.volumes / volumes, axis=1)
        sizes = np.nan_to_num(median_ratios, nan=1).clip(1 / MAX_SIZE, MAX_SIZE)
        points[:, -1] = (np.log(sizes) / np.log(MAX_SIZE) + 1).clip(0, 2) / 2  # the inverse of `size`

        squares = (self._residuals_of(sizes[:, None] * volumes) ** 2).sum(axis=1)
        return points[np.argsort(squares)[:SEARCHES]]

    def _minimize(self, start: np.ndarray, is_free: np.ndarray) -> float:
        """Return the least sum of squares that moving the free coordinates of `start` reaches.

        If that is the least so far, its point becomes `best`.
        """

        def point_with(free_coordinates: np.ndarray) -> np.ndarray:
            point = start.copy()
            point[is_free] = free_coordinates
            return point

        def residuals(free_coordinates: np.ndarray) -> np.ndarray:
            return self.residuals(point_with(free_coordinates)[None])[0]

        def jacobian(free_coordinates: np.ndarray) -> np.ndarray:
            return self.jacobian(point_with(free_coordinates), is_free)

        optimum = optimize.least_squares(residuals, start[is_free], jacobian, bounds=(0, 1), ftol=1e-5, gtol=1e-14)
        squares = 2 * optimum.cost  # SciPy's cost is half the sum
        if squares < self.best_squares:
            self.best = point_with(optimum.x)
            self.best_squares = squares
        return squares

    def _interval(self, axis: int, best: np.ndarray, best_squares: float, allowed_growth: float) -> Interval:
        """Return the interval of one coordinate, from its profile likelihood.

        It is moved from `best`, while the others make up for it, until the squares have grown by `allowed_growth`.
        """
        is_free = np.arange(len(best)) != axis

        def excess(coordinate: float) -> float:
            """Return -1 at `best`, and 0 at an end of the interval. The root makes it nearly linear in between."""
            growth = self._minimize(np.where(is_free, best, coordinate), is_free) - best_squares
            return np.sqrt(max(growth, 0) / allowed_growth) - 1

        low, is_low_open = _interval_end(excess, best[axis], range_end=0.0)
        high, is_high_open = _interval_end(excess, best[axis], range_end=1.0)
        return Interval(low, high, (is_low_open, is_high_open))


def _interval_end(excess: Callable[[float], float], best: float, range_end: float) -> tuple[float, bool]:
    """Return where `excess` passes 0 between `best`, at which it is -1, and `range_end`; and whether that end is open.

    It is open if `excess` is not positive even at `range_end`, which then stands for it.
    """
    excess_at_end = excess(range_end)
    if excess_at_end <= 0:
        return range_end, True

    def excess_along(share: float) -> float:
        """Return the excess at that share of the way. Each value costs a fit, so those at the ends are reused."""
        if share == 0:
            return -1.0
        if share == 1:
            return excess_at_end
        return excess(best + share * (range_end - best))

    share = optimize.brentq(excess_along, 0.0, 1.0, xtol=1e-12, rtol=2e-3)
    return best + share * (range_end - best), False
