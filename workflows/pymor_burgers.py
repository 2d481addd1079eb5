"""pyMOR's own Burgers demo, with its snapshots, POD and empirical interpolation made by the engine.

pyMOR defines the model, and gets the basis and the interpolant back for its reduced model.
"""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

if "--mpi" not in sys.argv:  # pyMOR starts MPI on import, which would listen on every network
    os.environ.setdefault("UCX_TLS", "self,sm")

import numpy as np
from pymor.analyticalproblems.burgers import burgers_problem_2d
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import RectGrid, discretize_instationary_fv
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.reductors.basic import InstationaryRBReductor

from osmoscale import engine

EXPONENT_RANGE = [1.0, 2.0]
UNSEEN_EXPONENTS = (1.13, 1.5, 1.87)
TOLERANCE = 1e-4  # of the POD and of the EI


@dataclass
class Burgers:
    """pyMOR's finite volume model of Burgers' equation, in the form that the engine asks for."""

    cells: int = 16  # along the short side
    steps: int = 30

    parameter_names = ("exponent",)

    def __getstate__(self) -> dict[str, int]:
        """Pickle the settings alone, so that each worker builds pyMOR's model itself."""
        return self.settings

    @property
    def settings(self) -> dict[str, int]:
        """All that decides the solutions besides the parameter. A folder made with other settings is refused."""
        return {"cells": self.cells, "steps": self.steps}

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        """The names and sizes of each field's dimensions, with time first."""
        return {"u": {"time": self.steps + 1, "cell": self.fom.solution_space.dim}}

    @cached_property
    def fom(self) -> Any:
        """pyMOR's full-order model, which is built at its first use."""
        set_log_levels({"pymor": "ERROR"})
        fom, _ = discretize_instationary_fv(
            burgers_problem_2d(parameter_range=EXPONENT_RANGE),
            diameter=np.sqrt(2) / self.cells,
            grid_type=RectGrid,
            num_flux="engquist_osher",
            nt=self.steps,
        )
        return fom

    def solver(self) -> Callable[[np.ndarray], Iterator[dict[str, np.ndarray]]]:
        """Return a function that yields each state of one solve. The engine calls this once on each worker."""

        def solve(parameters: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
            for u in self.fom.solve(parameters).to_numpy().T:  # pyMOR has a column for each step
                yield {"u": u}

        return solve

    def flux(self, states: engine.States) -> np.ndarray:
        """The nonlinear operator at some time steps."""
        vectors = self.fom.solution_space.from_numpy(states["u"].T)
        return self.fom.operator.apply(vectors, mu=self.fom.parameters.parse(states.parameters)).to_numpy().T


def reductor_of(fom: Any, basis: engine.Basis, flux: engine.Interpolant) -> InstationaryRBReductor:
    """Hand the engine's modes and interpolant to pyMOR, which does the Galerkin projection."""
    space = fom.solution_space
    operator = EmpiricalInterpolatedOperator(fom.operator, flux.points, space.from_numpy(flux.basis.T), triangular=True)
    return InstationaryRBReductor(fom.with_(operator=operator), space.from_numpy(basis.modes.T))


def largest_error(fom: Any, reductor: InstationaryRBReductor) -> float:
    """Return the reduced model's largest relative error in L², over all steps at `UNSEEN_EXPONENTS`."""
    rom = reductor.reduce()
    errors = []
    for exponent in UNSEEN_EXPONENTS:
        exact = fom.solve(exponent)
        reconstructed = reductor.reconstruct(rom.solve(exponent))
        errors.append((fom.l2_norm(exact - reconstructed) / fom.l2_norm(exact)).max())
    return max(errors)


def main() -> None:
    """Read the flags, train on twelve exponents, and print the reduced model's sizes and its error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="runs/burgers")
    engine.Cluster.add_arguments(parser)
    options = parser.parse_args()

    model = Burgers()
    fom = model.fom
    with engine.Session(options.out, engine.Cluster.from_arguments(options)) as session:
        snapshots = engine.run_solver(session, model, engine.sample([EXPONENT_RANGE], "grid", 12))
        # On this even grid, the Euclidean product is that of L².
        basis = engine.pod(session, snapshots, "u", TOLERANCE)
        flux = engine.ei_greedy(session, snapshots, {"flux": model.flux}, TOLERANCE)["flux"]

    result = {
        "unknowns": fom.solution_space.dim,
        "modes": len(basis.modes),
        "points": len(flux.points),
        "largest_relative_l2_error": largest_error(fom, reductor_of(fom, basis, flux)),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
