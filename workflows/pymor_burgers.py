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

EXPONENTS = [1.0, 2.0]


@dataclass
class Burgers:
    cells: int = 16  # along the short side
    steps: int = 30
    parameter_names = ("exponent",)

    def __getstate__(self) -> dict[str, int]:
        return self.settings  # each worker builds pyMOR's model itself

    @property
    def settings(self) -> dict[str, int]:
        return {"cells": self.cells, "steps": self.steps}

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        return {"u": {"time": self.steps + 1, "cell": self.fom.solution_space.dim}}

    @cached_property
    def fom(self) -> Any:
        set_log_levels({"pymor": "ERROR"})
        problem = burgers_problem_2d(parameter_range=EXPONENTS)
        options = {"grid_type": RectGrid, "num_flux": "engquist_osher", "nt": self.steps}
        return discretize_instationary_fv(problem, diameter=np.sqrt(2) / self.cells, **options)[0]

    def solver(self) -> Callable[[np.ndarray], Iterator[dict[str, np.ndarray]]]:
        return lambda parameters: ({"u": u} for u in self.fom.solve(parameters).to_numpy().T)

    def flux(self, states: engine.States) -> np.ndarray:
        """The nonlinear operator at some time steps."""
        vectors = self.fom.solution_space.from_numpy(states["u"].T)
        return self.fom.operator.apply(vectors, mu=self.fom.parameters.parse(states.parameters)).to_numpy().T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="runs/burgers")
    engine.Cluster.add_arguments(parser)
    options, model = parser.parse_args(), Burgers()
    fom, space = model.fom, model.fom.solution_space

    with engine.Session(options.out, engine.Cluster.from_arguments(options)) as session:
        snapshots = engine.run_solver(session, model, engine.sample([EXPONENTS], "grid", 12))
        basis = engine.pod(session, snapshots, "u", 1e-4)  # on this even grid, the Euclidean product is that of L²
        flux = engine.ei_greedy(session, snapshots, {"flux": model.flux}, 1e-4)["flux"]

    operator = EmpiricalInterpolatedOperator(fom.operator, flux.points, space.from_numpy(flux.basis.T), triangular=True)
    reductor = InstationaryRBReductor(fom.with_(operator=operator), space.from_numpy(basis.modes.T))
    rom, errors = reductor.reduce(), []
    for exponent in (1.13, 1.5, 1.87):
        exact = fom.solve(exponent)
        errors.append((fom.l2_norm(exact - reductor.reconstruct(rom.solve(exponent))) / fom.l2_norm(exact)).max())
    sizes = {"unknowns": space.dim, "modes": len(basis.modes), "points": len(flux.points)}
    print(json.dumps({**sizes, "largest_relative_l2_error": max(errors)}))


if __name__ == "__main__":
    main()
