"""Bases and forms for one time window, learned from the large ROM's own states. No mesh is needed."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np
from scipy import linalg

from osmoscale.host.spacing import evenly
from osmoscale.online import indicator
from osmoscale.online.operators import SPACES, Form, Operators, Sizes, Space, Window
from osmoscale.online.reduced import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.training.acceleration.regression import Regression, regress
from osmoscale.training.acceleration.samples import Block

STARTS = (0.03, 0.08, 0.18, 0.35, 0.6)  # in parts of the time: diffusion makes the beginning the richest
STEPS = 10  # of a window and a solve, that are learned from
SKETCH = 32  # modes that stand for the usual solutions


def window_steps(steps: int) -> list[range]:
    starts = sorted({0, *(ceil(part * steps) + 1 for part in STARTS), steps + 1})
    return [range(start, end) for start, end in pairwise(starts)]


@dataclass(frozen=True, eq=False)
class Recipe:
    """Makes the window at any sizes. `priors[name][size]` is the largest part of the samples that a size leaves out."""

    start: int
    bases: dict[str, np.ndarray]
    spaces: dict[str, Space]
    regressions: dict[str, Regression]
    priors: dict[str, np.ndarray]

    def window(self, large: Operators, sizes: Sizes) -> Window:
        bases = {name: basis[: sizes[name]] for name, basis in self.bases.items()}
        forms = {}
        for name, (points, matrix, mixing, measured, errors) in self.regressions.items():
            form, test, m = large.forms[name], bases[SPACES[name]], sizes[name]
            trial = test[: sizes["transported"]] if name == "c4" else test
            tensor = np.tensordot(mixing[:m], form.tensor, axes=1) @ trial.T
            tensor = test @ tensor if tensor.ndim == 3 else tensor
            values = form.values @ bases["concentration"].T if name == "c7" else form.values
            # Single precision halves the file. A solve computes in double precision all the same.
            tensor, tangents, values = (
                a.astype(np.float32) for a in (tensor, form.tangents[:, :, points], values[:, points])
            )
            forms[name] = Form(tensor, matrix, form.components[points], tangents, values, measured, errors)
        return Window(bases["concentration"], bases["boundary_velocity"], self.spaces, forms, self.start).cut(sizes)


def learn(rom: Rom, steps: range, solves: Iterable[tuple[Block, Trajectories]], tolerance: float) -> Recipe:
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
        "concentration": _response(rom, seen, "c3", "c5", "alpha"),
        "boundary_velocity": _response(rom, seen, "c1", "c2", "beta"),
    }
    regressions = {}
    for name in sorted(SPACES.keys() - {"c6"}):
        form, space = rom.operators.forms[name], SPACES[name]
        loads = form.tensor @ usual[space] if form.tensor.ndim == 3 else form.tensor[:, :, None]
        regressions[name], priors[name] = regress(form, seen[name], slack, responses[space] @ loads, tolerance)
    return Recipe(steps.start, bases, spaces, regressions, priors)


def _response(rom: Rom, seen: dict[str, np.ndarray], mass: str, stiffness: str, parameter: str) -> np.ndarray:
    """The inverse of a sub-step's mean matrix, where it damps least."""

    def mean(name: str) -> np.ndarray:
        form = rom.operators.forms[name]
        return np.tensordot(np.linalg.solve(form.matrix, seen[name].mean(axis=0)), form.tensor, axes=1)

    least = np.min(rom.problem.space.ranges[parameter])
    return np.linalg.pinv(mean(mass) + rom.problem.time_step * least * mean(stiffness))


class _Observer:
    """The large ROM's states and coefficients at some steps of a window, each as (solves × steps, ...)."""

    def __init__(self, rom: Rom, steps: range) -> None:
        # A window also holds the state before its start, which it takes over.
        first = max(0, steps.start - 1)
        self._rom, self._steps, (span,) = rom, first + evenly(steps.stop - first, STEPS), rom.stepper.spans
        self._boundary_velocity, self._concentration = span.boundary_velocity, span.concentration

    def __call__(self, batch: tuple[Block, Trajectories]) -> dict[str, np.ndarray]:
        (block, solved), operators, problem = batch, self._rom.operators, self._rom.problem
        rows, steps = (each.ravel() for each in np.meshgrid(np.flatnonzero(~solved.diverged), self._steps))
        u, a = solved.concentration[rows, steps], solved.displacement[rows, steps]
        velocity = (a - solved.displacement[rows, np.maximum(steps - 1, 0)]).T / problem.time_step
        psi = np.vstack([np.ones(len(a)), a.T])
        _, beta, gamma, u_ext = problem.space.complete(block.table)[rows].T[:4]
        excess = self._concentration.on_boundary(u[:, :, None]) - u_ext
        of_u, of_psi = (norm[rows, steps, None] for norm in indicator.norms(operators, solved))
        w = self._boundary_velocity(psi, excess, self._boundary_velocity.weights(beta, gamma)).T

        values = np.vstack(
            [self._boundary_velocity.coefficients(psi, excess), self._concentration.coefficients(psi, velocity)[0]]
        )
        names = ("c1", "c2", "c6", "c7", "c3", "c5", "c4")
        ends = np.cumsum([len(operators.forms[name].matrix) for name in names])
        states = {"concentration": u / of_u, "displacement": a / of_psi, "boundary_velocity": w * problem.end / of_psi}
        return states | dict(zip(names, np.split(values.T, ends, axis=1))) | {"slack": block.slack[rows]}


def _pod(vectors: np.ndarray, fixed: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis that keeps the first `fixed` coordinates as they are, and its singular values."""
    _, values, modes = np.linalg.svd(vectors[:, fixed:], full_matrices=False)
    return linalg.block_diag(np.eye(fixed), modes), np.append(np.linalg.norm(vectors[:, :fixed], axis=0), values)


def _tails(coordinates: np.ndarray) -> np.ndarray:
    """For each size from 0 to K, the largest norm that it leaves out of the vectors (n, K)."""
    return np.append(np.sqrt(np.cumsum(coordinates[:, ::-1] ** 2, axis=1).max(axis=0))[::-1], 0)
