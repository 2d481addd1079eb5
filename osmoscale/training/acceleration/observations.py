"""What a window learns from: the large ROM's states at some of its steps, and the coefficients that go with them.

Of the fields, a sample holds only the coordinates of u and of the displacement. The coefficients and the boundary
velocity are computed again from those, by the large ROM's own substeps.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from osmoscale.host.spacing import even_indices
from osmoscale.model.forms import Form
from osmoscale.model.problem import Problem
from osmoscale.online import indicator
from osmoscale.online.rom import Rom
from osmoscale.online.stepping import Trajectories
from osmoscale.online.substeps import Parameters
from osmoscale.training.acceleration.samples import Block

OBSERVED_STEPS = 10  # of each solve, in each window


class Observations(NamedTuple):
    """Every array has a row for each observed step of each solve, n in all."""

    states: dict[str, np.ndarray]  # by field, (n, K): its coordinates, relative to the norm of u or of Ψ
    coefficients: dict[Form, np.ndarray]  # (n, M): the values at the form's points
    slack: np.ndarray  # (n, 1)


def observe(rom: Rom, window: range, solves: Iterable[tuple[Block, Trajectories]]) -> Observations:
    """Observe the large ROM at a few evenly spaced steps of a `window`, in all `solves` that did not diverge."""
    # A window must also hold the states before its start, which it takes over.
    first = max(0, window.start - rom.problem.grid.states_read)
    steps = first + even_indices(window.stop - first, OBSERVED_STEPS)

    parts = [_observe_block(rom, steps, block, solved) for block, solved in solves]
    return Observations(
        states={field: np.concatenate([part.states[field] for part in parts]) for field in parts[0].states},
        coefficients={
            form: np.concatenate([part.coefficients[form] for part in parts]) for form in parts[0].coefficients
        },
        slack=np.concatenate([part.slack for part in parts]),
    )


def _observe_block(rom: Rom, observed_steps: np.ndarray, block: Block, solved: Trajectories) -> Observations:
    """Observe the solves of one block. All pairs of a solve and a step make up one batch for the substeps."""
    grid = rom.problem.grid
    (span,) = rom.stepper.spans  # the large ROM has no windows
    rows, steps = np.meshgrid(np.flatnonzero(~solved.diverged), observed_steps)
    rows = rows.ravel()
    steps = steps.ravel()
    parameters = _parameters(rom.problem, block.table, rows, solved.mass[rows, steps])

    def concentration_at(steps_back: int) -> np.ndarray:
        return solved.concentration[rows, np.maximum(steps - steps_back, 0)].T

    def transformation_at(steps_back: int) -> np.ndarray:
        displacement = solved.displacement[rows, np.maximum(steps - steps_back, 0)].T
        return np.vstack([np.ones(len(rows)), displacement])

    u = concentration_at(0)
    transformation = transformation_at(0)
    last_transformation = transformation_at(1)

    # The cell's coefficients are those of the step that led to each state.
    mesh_velocity = grid.weights(steps).derivative(transformation, last_transformation, transformation_at(2))
    in_cell, _ = span.concentration.coefficients(transformation, mesh_velocity)

    # The membrane's coefficients, and its velocity, are those of the next step.
    membrane = span.boundary_velocity
    weights = grid.weights(steps + 1)
    guess = weights.extrapolated(transformation, last_transformation)
    start = weights.history(transformation, last_transformation)
    on_membrane = membrane.coefficients(guess, weights.extrapolated(u, concentration_at(1)), parameters.u_ext)
    boundary_velocity = membrane(membrane.factors(parameters) * on_membrane, guess, start, weights.tau, parameters)

    coefficients = {form: on_membrane[points].T for form, points in membrane.points.parts.items()}
    coefficients |= {form: in_cell[points].T for form, points in span.concentration.points.parts.items()}

    # A velocity counts by how far it would move the membrane in the whole time.
    concentration_norms, transformation_norms = indicator.norms(rom.operators, solved)
    states = {
        "concentration": (u / concentration_norms[rows, steps]).T,
        "displacement": (transformation[1:] / transformation_norms[rows, steps]).T,
        "boundary_velocity": (boundary_velocity * grid.end / transformation_norms[rows, steps]).T,
    }
    return Observations(states, coefficients, block.slack[rows, None])


def _parameters(problem: Problem, table: np.ndarray, rows: np.ndarray, mass: np.ndarray) -> Parameters:
    """Return the substeps' parameters for these `rows` of a `table`, whose cells hold this `mass`."""
    alpha, beta, gamma, u_ext, u_init = problem.space.complete(table)[rows].T[:5]
    sigma = problem.sliding_diffusivity(beta, gamma, u_ext, u_init)
    return Parameters(alpha, beta, gamma, u_ext, sigma, mass)
