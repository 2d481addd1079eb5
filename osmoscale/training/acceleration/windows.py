"""Bases and forms for one time window, learned from the large ROM's own states. No mesh is needed."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from osmoscale.host.spacing import evenly
from osmoscale.model.forms import Form
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online import indicator
from osmoscale.online.operators import Operators, ReducedForm, Sizes, Space, Window
from osmoscale.online.reduced import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.online.substeps import Parameters
from osmoscale.training.acceleration.regression import Regression, regress
from osmoscale.training.acceleration.samples import Block

STARTS = (0.03, 0.08, 0.18, 0.35, 0.6)  # in parts of the time: diffusion makes the beginning the richest
STEPS = 10  # of a window and a solve, that are learned from
SKETCH = 32  # modes that stand for the usual solutions


def window_steps(grid: TimeGrid) -> list[range]:
    """Graded steps crowd into the first window, so that one is cut again, by the same parts of the steps."""
    in_time = np.array(STARTS) ** (1 / grid.grading)
    ends = np.ceil(grid.steps * np.array([*(part for part in STARTS[1:] if part < in_time[0]), *in_time])).astype(int)
    starts = sorted({0, *(ends + 1).tolist(), grid.steps + 1})
    return [range(start, end) for start, end in pairwise(starts)]


@dataclass(frozen=True, eq=False)
class WindowBuilder:
    """Makes the window at any sizes. `priors[name][size]` is the largest part of the samples that a size leaves out."""

    start: int
    bases: dict[str, np.ndarray]
    spaces: dict[str, Space]
    regressions: dict[Form, Regression]
    priors: dict[str, np.ndarray]

    def window(self, large: Operators, sizes: Sizes) -> Window:
        bases = {name: basis[: sizes[name]] for name, basis in self.bases.items()}
        forms = {}
        for form, (points, matrix, mixing, measured, errors) in self.regressions.items():
            whole, test = large.forms[form], bases[form.space]
            trial = test[: sizes["transported"]] if form is Form.TRANSPORT else test
            tensor = np.tensordot(mixing[: sizes[form]], whole.tensor, axes=1) @ trial.T
            tensor = tensor if form.is_load else test @ tensor
            modes = whole.factor_modes @ bases[form.factor].T if form.factor in bases else whole.factor_modes
            # Single precision halves the file. A solve computes in double precision all the same.
            arrays = tensor, whole.tangents[:, :, points], modes[:, points], whole.floor[points]
            tensor, tangents, modes, floor = (array.astype(np.float32) for array in arrays)
            forms[form] = ReducedForm(
                tensor, matrix, whole.components[points], tangents, modes, floor, measured, errors
            )
        return Window(bases["concentration"], bases["boundary_velocity"], self.spaces, forms, self.start).cut(sizes)


def learn(rom: Rom, steps: range, solves: Iterable[tuple[Block, Trajectories]], tolerance: float) -> WindowBuilder:
    """`tolerance` is about the relative error that is aimed at."""
    parts = [*map(_Observer(rom, steps), solves)]
    seen = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    slack = seen["slack"][:, None]

    bases, spaces, priors, usual = {}, {}, {"displacement": _tails(seen["displacement"] / slack)}, {}
    for name, fixed in (("concentration", 1), ("boundary_velocity", 0)):
        bases[name], values = _pod(seen[name], fixed)
        significance = np.maximum(values / max(values.max(initial=0), 1e-300), rom.info["pod_tolerance"])
        spaces[name] = Space(np.maximum.accumulate(significance[::-1])[::-1], values)
        priors[name] = _tails(seen[name] @ bases[name].T / slack)
        usual[name] = (bases[name].T * significance)[:, :SKETCH]
    priors["transported"] = priors["concentration"]

    # What counts of a form is its effect on a step: applied to usual solutions, and through the step's matrix.
    responses = {
        "concentration": _response(rom, steps, seen, Form.MASS, Form.DIFFUSION, "alpha"),
        "boundary_velocity": _response(rom, steps, seen, Form.MEMBRANE_MASS, Form.MEMBRANE_STIFFNESS, "beta"),
    }
    regressions: dict[Form, Regression] = {}
    for form in Form:
        if not form.is_explicit_diffusion:
            whole = rom.operators.forms[form]
            loads = whole.tensor[:, :, None] if form.is_load else whole.tensor @ usual[form.space]
            effects = responses[form.space] @ loads
            regressions[form], priors[form] = regress(whole, seen[form], slack, effects, tolerance)
    return WindowBuilder(steps.start, bases, spaces, regressions, priors)


def _response(
    rom: Rom, steps: range, seen: dict[str, np.ndarray], mass: Form, stiffness: Form, parameter: str
) -> np.ndarray:
    """The inverse of a sub-step's mean matrix, where it damps least."""

    def mean(form: Form) -> np.ndarray:
        reduced = rom.operators.forms[form]
        return np.tensordot(np.linalg.solve(reduced.matrix, seen[form].mean(axis=0)), reduced.tensor, axes=1)

    tau = np.median(rom.problem.grid.weights(np.array(steps)).tau)
    least = np.min(rom.problem.space.ranges[parameter])
    return np.linalg.pinv(mean(mass) + tau * least * mean(stiffness))


class _Observer:
    """The large ROM's states and coefficients at some steps of a window, each as (solves × steps, ...)."""

    def __init__(self, rom: Rom, steps: range) -> None:
        # A window also holds the states before its start, which it takes over.
        first = max(0, steps.start - rom.problem.grid.order)
        self._rom = rom
        self._steps = first + evenly(steps.stop - first, STEPS)
        (self._span,) = rom.stepper.spans

    def __call__(self, batch: tuple[Block, Trajectories]) -> dict[str, np.ndarray]:
        (block, solved), problem, grid = batch, self._rom.problem, self._rom.problem.grid
        rows, steps = (each.ravel() for each in np.meshgrid(np.flatnonzero(~solved.diverged), self._steps))
        alpha, beta, gamma, u_ext, u_init = problem.space.complete(block.table)[rows].T[:5]
        sigma = problem.sliding_diffusivity(beta, gamma, u_ext, u_init)
        parameters = Parameters(alpha, beta, gamma, u_ext, sigma, solved.mass[rows, steps])
        earlier = [np.maximum(steps - back, 0) for back in range(3)]
        u, u_last, _ = (solved.concentration[rows, each].T for each in earlier)
        psi, psi_last, psi_before = (
            np.vstack([np.ones(len(rows)), solved.displacement[rows, each].T]) for each in earlier
        )

        # The cell's coefficients are those of the step that led to each state, and the membrane's those of the next.
        velocity = grid.weights(steps).derivative(psi, psi_last, psi_before)
        in_cell, _ = self._span.concentration.coefficients(psi, velocity)
        membrane, weights = self._span.boundary_velocity, grid.weights(steps + 1)
        guess = weights.extrapolated(psi, psi_last)
        on_membrane = membrane.coefficients(guess, weights.extrapolated(u, u_last), parameters.u_ext)
        weighted = membrane.factors(parameters) * on_membrane
        w = membrane(weighted, guess, weights.history(psi, psi_last), weights.tau, parameters)
        coefficients = {form: on_membrane[part] for form, part in membrane.points.parts.items()}
        coefficients |= {form: in_cell[part] for form, part in self._span.concentration.points.parts.items()}

        of_u, of_psi = (norm[rows, steps] for norm in indicator.norms(self._rom.operators, solved))
        seen = {"concentration": u / of_u, "displacement": psi[1:] / of_psi, "boundary_velocity": w * grid.end / of_psi}
        return {name: values.T for name, values in (seen | coefficients).items()} | {"slack": block.slack[rows]}


def _pod(vectors: np.ndarray, fixed: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis that keeps the first `fixed` coordinates as they are, and its singular values."""
    _, values, modes = np.linalg.svd(vectors[:, fixed:], full_matrices=False)
    return linalg.block_diag(np.eye(fixed), modes), np.append(np.linalg.norm(vectors[:, :fixed], axis=0), values)


def _tails(coordinates: np.ndarray) -> np.ndarray:
    """For each size from 0 to K, the largest norm that it leaves out of the vectors (n, K)."""
    return np.append(np.sqrt(np.cumsum(coordinates[:, ::-1] ** 2, axis=1).max(axis=0))[::-1], 0)
