"""Time windows, each with small bases and forms of its own.

Within a short stretch of time the states vary much less than over a whole trajectory. So a POD of the large ROM's
coordinates in that window gives smaller bases for u and for the boundary velocity, and a gappy POD of each coefficient
needs fewer points. The displacement keeps the large ROM's basis, since it remembers its past.

All of this is learned in the large ROM's coordinates, and needs no mesh. The sizes are left open: a `WindowBuilder`
makes its window at whichever the search asks for.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from osmoscale.engine.internal import Broadcast
from osmoscale.model.forms import Form
from osmoscale.model.time_grid import TimeGrid
from osmoscale.online.operators import Operators, ReducedForm, Sizes, Space, Window
from osmoscale.online.rom import Rom
from osmoscale.training.acceleration.gappy_pod import GappyPod, gappy_pod
from osmoscale.training.acceleration.observations import Observations, observe
from osmoscale.training.acceleration.samples import Block, Samples

# Where one window ends and the next starts, in parts of the whole time. Diffusion makes the beginning the richest.
CUTS = (0.03, 0.08, 0.18, 0.35, 0.6)
USUAL_MODES = 32  # the first modes of a window, which stand for its usual solutions


def window_steps(grid: TimeGrid) -> list[range]:
    """Return the steps of each window.

    Graded steps crowd into the first window. So that one is cut again, with the `CUTS` taken as parts of the steps.
    """
    cuts_in_steps = np.array(CUTS) ** (1 / grid.grading)
    further_cuts = [cut for cut in CUTS[1:] if cut < cuts_in_steps[0]]
    last_steps = np.ceil(grid.steps * np.array([*further_cuts, *cuts_in_steps])).astype(int)
    bounds = sorted({0, *(last_steps + 1).tolist(), grid.steps + 1})
    return [range(start, stop) for start, stop in pairwise(bounds)]


@dataclass(frozen=True, eq=False)
class WindowBuilder:
    """All that was learned about one window, from which it can be made at any sizes.

    Attributes:
        start: The window's first step.
        bases: For u and for the boundary velocity, the window's modes as rows, in the large ROM's coordinates.
        spaces: The significance and the singular values of those modes.
        gappy_pods: One for each form but those that all windows share.
        truncation_errors: `truncation_errors[name][size]` is the largest part of an observation that this size of a
            space or an interpolant leaves out, divided by the observation's slack.
    """

    start: int
    bases: dict[str, np.ndarray]
    spaces: dict[str, Space]
    gappy_pods: dict[Form, GappyPod]
    truncation_errors: dict[str, np.ndarray]

    def window(self, large: Operators, sizes: Sizes) -> Window:
        """Return the window with these sizes, by projecting the forms of the `large` ROM on its bases."""
        bases = {field: basis[: sizes[field]] for field, basis in self.bases.items()}
        forms = {
            form: _window_form(form, large.forms[form], gappy, bases, sizes) for form, gappy in self.gappy_pods.items()
        }
        return Window(bases["concentration"], bases["boundary_velocity"], self.spaces, forms, self.start).cut(sizes)


def _window_form(
    form: Form, large: ReducedForm, gappy: GappyPod, bases: dict[str, np.ndarray], sizes: Sizes
) -> ReducedForm:
    """Return a form in a window's `bases`. The tensor has its final size; the rest is left to `Window.cut`."""
    test = bases[form.space]
    trial = test[: sizes["transported"]] if form is Form.TRANSPORT else test
    tensor = np.tensordot(gappy.mixing[: sizes[form]], large.tensor, axes=1) @ trial.T
    if not form.is_load:
        tensor = test @ tensor

    factor_modes = large.factor_modes
    if form.factor in bases:
        factor_modes = factor_modes @ bases[form.factor].T

    # Single precision halves the file. A solve computes in double precision all the same.
    return ReducedForm(
        tensor=tensor.astype(np.float32),
        matrix=gappy.matrix,
        components=large.components[gappy.points],
        tangents=large.tangents[:, :, gappy.points].astype(np.float32),
        factor_modes=factor_modes[:, gappy.points].astype(np.float32),
        floor=large.floor[gappy.points].astype(np.float32),
        sizes=gappy.sizes,
        errors=gappy.errors,
    )


class _LearningContext(NamedTuple):
    """The samples that all windows are learned from, and about the relative error that is aimed at."""

    source: Broadcast  # of the samples' `Source`
    blocks: list[Block]
    tolerance: float


def learn_windows(samples: Samples, blocks: list[Block], tolerance: float) -> list[WindowBuilder]:
    """Learn each window from these blocks, in a task of its own. `tolerance` is about the relative error aimed at."""
    context = _LearningContext(samples.broadcast, blocks, tolerance)
    windows = window_steps(samples.rom.problem.grid)
    return list(samples.session.map(_learn_window, context, windows, "learning the windows"))


def _learn_window(context: _LearningContext, steps: range) -> WindowBuilder:
    """Learn the bases of the window that has these steps, and then a gappy POD of each coefficient."""
    source = context.source.content
    rom = source.rom
    observed = observe(rom, steps, ((block, source.read(block)) for block in context.blocks))

    bases = {}
    spaces = {}
    usual_solutions = {}
    truncation_errors = {"displacement": _truncation_errors(observed.states["displacement"] / observed.slack)}
    for field in ("concentration", "boundary_velocity"):
        states = observed.states[field]
        basis, singular_values = _pod(states, fixed=1 if field == "concentration" else 0)  # the constant stays first
        relative_values = singular_values / max(singular_values.max(initial=0), 1e-300)
        significance = np.maximum(relative_values, rom.info["pod_tolerance"])

        bases[field] = basis
        spaces[field] = Space(_never_rising(significance), singular_values)
        usual_solutions[field] = (basis.T * significance)[:, :USUAL_MODES]
        truncation_errors[field] = _truncation_errors(states @ basis.T / observed.slack)
    truncation_errors["transported"] = truncation_errors["concentration"]

    # What counts of a form is its effect on a step: it is applied to usual solutions, and the step is solved for that.
    inverses = {
        "concentration": _inverse_step_matrix(rom, steps, observed, Form.MASS, Form.DIFFUSION, "alpha"),
        "boundary_velocity": _inverse_step_matrix(
            rom, steps, observed, Form.MEMBRANE_MASS, Form.MEMBRANE_STIFFNESS, "beta"
        ),
    }
    gappy_pods: dict[Form, GappyPod] = {}
    for form in Form:
        if form.is_explicit_diffusion:  # all windows share it whole
            continue
        large = rom.operators.forms[form]
        loads = large.tensor[:, :, None] if form.is_load else large.tensor @ usual_solutions[form.space]
        effects = inverses[form.space] @ loads
        gappy_pods[form], truncation_errors[form] = gappy_pod(
            large, observed.coefficients[form], observed.slack, effects, context.tolerance
        )
    return WindowBuilder(steps.start, bases, spaces, gappy_pods, truncation_errors)


def _inverse_step_matrix(
    rom: Rom, steps: range, observed: Observations, mass: Form, stiffness: Form, parameter: str
) -> np.ndarray:
    """Return the inverse of a substep's mean matrix in a window, `mass` + τ × `parameter` × `stiffness`: (K, K).

    The parameter has its least value, with which the step damps errors least.
    """

    def mean_matrix(form: Form) -> np.ndarray:
        reduced = rom.operators.forms[form]
        weights = np.linalg.solve(reduced.matrix, observed.coefficients[form].mean(axis=0))
        return np.tensordot(weights, reduced.tensor, axes=1)

    tau = np.median(rom.problem.grid.weights(np.array(steps)).tau)
    least_value = np.min(rom.problem.space.ranges[parameter])
    return np.linalg.pinv(mean_matrix(mass) + tau * least_value * mean_matrix(stiffness))


def _pod(vectors: np.ndarray, fixed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the POD modes of `vectors` (n, K) as orthonormal rows, and their singular values.

    The first `fixed` coordinates are left as they are. Each is a mode of its own, with its norm as its singular value.
    """
    _, singular_values, modes = np.linalg.svd(vectors[:, fixed:], full_matrices=False)
    fixed_norms = np.linalg.norm(vectors[:, :fixed], axis=0)
    return linalg.block_diag(np.eye(fixed), modes), np.append(fixed_norms, singular_values)


def _never_rising(values: np.ndarray) -> np.ndarray:
    """Raise each value to the largest of those after it, so that any threshold keeps a leading part."""
    return np.maximum.accumulate(values[::-1])[::-1]


def _truncation_errors(coordinates: np.ndarray) -> np.ndarray:
    """Return for each size from 0 to K the largest norm that it leaves out of the rows of `coordinates` (n, K)."""
    largest_tail_squares = np.cumsum(coordinates[:, ::-1] ** 2, axis=1).max(axis=0)
    return np.append(np.sqrt(largest_tail_squares)[::-1], 0)
