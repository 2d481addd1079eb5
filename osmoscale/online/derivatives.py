"""The derivatives of all outputs of a solve by its parameters, from those of what the model computes itself."""

from typing import NamedTuple

import numpy as np

from osmoscale.model.lagrange import area
from osmoscale.model.problem import Problem
from osmoscale.online.operators import Operators
from osmoscale.online.results import Results

IMAGINARY_STEP = 1e-100  # in a parameter. So short that terms of second order vanish in round-off


class Slopes(NamedTuple):
    """The derivatives that a model gives for one solve. The axes are (varying parameters, steps + 1, ...)."""

    mass: np.ndarray
    volume: np.ndarray
    variance: np.ndarray
    displacement: np.ndarray  # in reduced coordinates


def of_outputs(
    problem: Problem, operators: Operators, solved: Results, slopes: Slopes
) -> dict[str, dict[str, np.ndarray]]:
    """Return the derivatives of one solve, by output and then by parameter. Each is (steps + 1,)."""
    mean = solved.mass / solved.volume
    displacement = solved.displacement_at(slice(None))
    by_output = {
        "mass": slopes.mass,
        "volume": slopes.volume,
        "mean": (slopes.mass - mean * slopes.volume) / solved.volume,
        "variance": slopes.variance,
        "membrane_area": _area_slopes(problem, operators, displacement, slopes.displacement),
    }
    return {output: dict(zip(problem.space.names, np.array(values))) for output, values in by_output.items()}


def _area_slopes(
    problem: Problem, operators: Operators, displacement: np.ndarray, displacement_slopes: np.ndarray
) -> list[np.ndarray]:
    """Return the derivative of the membrane's area by each parameter, (steps + 1,).

    It is taken by a complex step (Squire and Trapp, 1998), which subtracts nothing, and so is exact.
    """
    membrane = problem.mesh.boundary
    modes = operators.displacement_modes[:, problem.mesh.boundary_nodes]
    positions = membrane.points + np.tensordot(displacement, modes, axes=1)

    by_parameter = []
    for slope in displacement_slopes:
        moved = positions + 1j * IMAGINARY_STEP * np.tensordot(slope, modes, axes=1)
        by_parameter.append(area(membrane, moved).imag / IMAGINARY_STEP)
    return by_parameter
