"""The engine on another model: a reduced model of the Allen-Cahn equation.

    ∂u/∂t = diffusivity Δu + rate (u - u³)   on the unit square, with no flux through its boundary

    python workflows/reaction_diffusion.py --out runs/allen-cahn --workers 2

It takes the same cluster flags as `osmoscale train`, and goes on where it stopped.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from osmoscale import OsmoscaleError, engine

BOX = [[1e-3, 1e-2], [1.0, 5.0]]


def reaction(u: np.ndarray) -> np.ndarray:
    return u - u**3


@dataclass(frozen=True)
class AllenCahn:
    """Small and picklable: this is what travels to the workers."""

    cells: int = 32  # along each side
    steps: int = 50
    time_step: float = 0.02

    parameter_names = ("diffusivity", "rate")

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        return {"u": {"time": self.steps + 1, "node": (self.cells + 1) ** 2}}

    @property
    def settings(self) -> dict[str, Any]:
        """A folder that was filled with other settings is refused."""
        return asdict(self)

    def discretise(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """The mass matrix, the stiffness matrix and the initial state. DOLFINx is loaded on workers alone."""
        from mpi4py import MPI  # noqa: I001  (before DOLFINx, which finds libmpi through it)
        import ufl
        from dolfinx import fem, mesh

        space = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, self.cells, self.cells), ("Lagrange", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        with tempfile.TemporaryDirectory() as cache:  # private, so that a killed compile blocks no one
            integrands = u * v, ufl.dot(ufl.grad(u), ufl.grad(v))
            forms = [fem.form(integrand * ufl.dx, jit_options={"cache_dir": cache}) for integrand in integrands]
        # Sorted by position, since the numbering of DOLFINx may differ between builds.
        x, y, _ = space.tabulate_dof_coordinates().round(12).T
        order = np.lexsort((x, y))
        mass, stiffness = (sparse.csr_array(fem.assemble_matrix(f).to_scipy())[order][:, order] for f in forms)
        initial = 0.4 * np.cos(2 * np.pi * x) * np.cos(np.pi * y) + 0.2 * np.sin(5 * x * y)
        return mass, stiffness, initial[order]

    def solver(self) -> Callable[[np.ndarray], Iterator[dict[str, np.ndarray]]]:
        """Called once per worker. Diffusion is implicit; the reaction is explicit and taken at the nodes."""
        mass, stiffness, initial = self.discretise()

        def solve(parameters: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
            diffusivity, rate = parameters
            factors = splu((mass + self.time_step * diffusivity * stiffness).tocsc())
            u = initial
            yield {"u": u}
            for _ in range(self.steps):
                u = factors.solve(mass @ (u + self.time_step * rate * reaction(u)))
                yield {"u": u}

        return solve


@dataclass(frozen=True)
class ReducedAllenCahn:
    """Galerkin projection onto L²-orthonormal modes, with the reaction interpolated from a few nodes."""

    model: AllenCahn
    modes: np.ndarray  # (K, nodes)
    stiffness: np.ndarray  # (K, K)
    initial: np.ndarray  # (K,)
    at_points: np.ndarray  # (M, K)
    from_points: np.ndarray  # (K, M)

    def solve(self, parameters: np.ndarray) -> np.ndarray:
        """The coordinates (steps + 1, K), at a cost that is independent of the mesh."""
        (diffusivity, rate), dt = parameters, self.model.time_step
        step = np.linalg.inv(np.eye(len(self.modes)) + dt * diffusivity * self.stiffness)
        states = [self.initial]
        for _ in range(self.model.steps):
            states.append(step @ (states[-1] + dt * rate * self.from_points @ reaction(self.at_points @ states[-1])))
        return np.array(states)


def train_and_test(session: engine.Session, model: AllenCahn, count: int, tolerance: float) -> dict[str, Any]:
    snapshots = engine.run_solver(session, model, engine.sample(BOX, "sobol", count))
    ((mass, stiffness, initial),) = session.map(lambda model, _: model.discretise(), model, [None])
    modes = engine.pod(session, snapshots, "u", tolerance, product=mass).modes
    functions = {"reaction": lambda states: reaction(states["u"])}
    interpolant = engine.ei_greedy(session, snapshots, functions, tolerance)["reaction"]

    rom = ReducedAllenCahn(
        model,
        modes,
        stiffness=modes @ stiffness @ modes.T,
        initial=modes @ mass @ initial,
        at_points=modes[:, interpolant.points].T,
        from_points=modes @ mass @ interpolant.basis.T @ np.linalg.inv(interpolant.matrix),
    )

    def norms(fields: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(fields * (fields @ mass), axis=1))

    table = engine.sample(BOX, "random", 10, seed=1, corners=False)
    unseen, errors = engine.run_solver(session, model, table, name="validation"), []
    for index, parameters in enumerate(unseen.parameters):
        exact = unseen.read(index, "u")
        errors.append((norms(exact - rom.solve(parameters) @ modes) / norms(exact)).max())
    return {
        "solved": snapshots.solved,
        "modes": len(modes),
        "interpolation_points": len(interpolant.points),
        "largest_relative_l2_error": max(errors),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Reduce the Allen-Cahn equation, and print the error.")
    parser.add_argument("--out", default="runs/allen-cahn", help="the campaign folder")
    parser.add_argument("--count", type=int, default=24, help="training trajectories")
    parser.add_argument("--tolerance", type=float, default=1e-4, help="of the POD and the EI")
    engine.Cluster.add_arguments(parser)
    options = parser.parse_args()
    try:
        with engine.Session(options.out, engine.Cluster.from_arguments(options)) as session:
            print(json.dumps(train_and_test(session, AllenCahn(), options.count, options.tolerance), indent=1))
    except (OsmoscaleError, KeyboardInterrupt) as error:
        sys.exit(str(error) or "Stopped. Run the same command again to go on.")


if __name__ == "__main__":
    main()
