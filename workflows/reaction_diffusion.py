"""The engine on another model: a reduced model of the Allen-Cahn equation.

    ∂u/∂t = diffusivity Δu + rate (u - u³)   on the unit square, with no flux through its boundary

    python workflows/reaction_diffusion.py --out runs/allen-cahn --workers 2

It takes the same cluster flags as `osmoscale train`, and goes on where it stopped.

`AllenCahn` is the full-order model, in the form that the engine asks for. Offline, the engine makes its snapshots,
their POD and an empirical interpolant, and `reduce` projects the equation. Online, `ReducedAllenCahn` solves that.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from osmoscale import OsmoscaleError, engine

BOX = [[1e-3, 1e-2], [1.0, 5.0]]  # the ranges of the diffusivity and of the rate


def reaction(u: np.ndarray) -> np.ndarray:
    """Return the nonlinear term without its rate. It acts on each value alone, so it can be taken at a few nodes."""
    return u - u**3


@dataclass(frozen=True)
class AllenCahn:
    """The full-order model. It is pickled and sent to the workers, so it holds only its settings."""

    cells: int = 32  # along each side
    steps: int = 50
    time_step: float = 0.02

    parameter_names = ("diffusivity", "rate")

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        """The names and sizes of each field's dimensions, with time first."""
        return {"u": {"time": self.steps + 1, "node": (self.cells + 1) ** 2}}

    @property
    def settings(self) -> dict[str, Any]:
        """All that decides the solutions besides the parameters. A folder made with other settings is refused."""
        return asdict(self)

    def discretize(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
        """Return the mass matrix, the stiffness matrix and the initial state, for linear finite elements.

        This imports DOLFINx, so only workers call it.
        """
        from mpi4py import MPI  # noqa: I001  (before DOLFINx, which finds libmpi through it)
        import ufl
        from dolfinx import fem, mesh

        square = mesh.create_unit_square(MPI.COMM_SELF, self.cells, self.cells)
        space = fem.functionspace(square, ("Lagrange", 1))
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        with tempfile.TemporaryDirectory() as cache:  # private, so that a killed compile blocks no one
            mass_form = fem.form(u * v * ufl.dx, jit_options={"cache_dir": cache})
            stiffness_form = fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, jit_options={"cache_dir": cache})
        mass = sparse.csr_array(fem.assemble_matrix(mass_form).to_scipy())
        stiffness = sparse.csr_array(fem.assemble_matrix(stiffness_form).to_scipy())

        x, y, _ = space.tabulate_dof_coordinates().round(12).T
        initial = 0.4 * np.cos(2 * np.pi * x) * np.cos(np.pi * y) + 0.2 * np.sin(5 * x * y)

        # The nodes are sorted by position, since the numbering of DOLFINx may differ between builds.
        order = np.lexsort((x, y))
        return mass[order][:, order], stiffness[order][:, order], initial[order]

    def solver(self) -> Callable[[np.ndarray], Iterator[dict[str, np.ndarray]]]:
        """Return a function that yields each state of one solve. The engine calls this once on each worker.

        Diffusion is implicit. The reaction is explicit, and is taken at the nodes.
        """
        mass, stiffness, initial = self.discretize()
        dt = self.time_step

        def solve(parameters: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
            diffusivity, rate = parameters
            factors = splu((mass + dt * diffusivity * stiffness).tocsc())

            u = initial
            yield {"u": u}
            for _ in range(self.steps):
                u = factors.solve(mass @ (u + dt * rate * reaction(u)))
                yield {"u": u}

        return solve


class Discretization(NamedTuple):
    """The full-order model's matrices, (nodes, nodes), and its initial state, (nodes,)."""

    mass: sparse.csr_array
    stiffness: sparse.csr_array
    initial: np.ndarray


@dataclass(frozen=True)
class ReducedAllenCahn:
    """The Galerkin projection onto K modes, with the reaction interpolated from M nodes.

    The modes are orthonormal in L², so the reduced mass matrix is the identity.
    """

    model: AllenCahn
    modes: np.ndarray  # (K, nodes)
    stiffness: np.ndarray  # (K, K)
    initial: np.ndarray  # (K,)
    at_points: np.ndarray  # (M, K): from the coordinates to u at the interpolation points
    from_points: np.ndarray  # (K, M): from the reaction at those points to its projection

    def solve(self, parameters: np.ndarray) -> np.ndarray:
        """Return the coordinates of u, (steps + 1, K), at a cost that is independent of the mesh."""
        diffusivity, rate = parameters
        dt = self.model.time_step
        diffusion_step = np.linalg.inv(np.eye(len(self.modes)) + dt * diffusivity * self.stiffness)

        states = [self.initial]
        for _ in range(self.model.steps):
            coordinates = states[-1]
            reaction_at_points = reaction(self.at_points @ coordinates)
            states.append(diffusion_step @ (coordinates + dt * rate * self.from_points @ reaction_at_points))
        return np.array(states)


def discretize_on_a_worker(session: engine.Session, model: AllenCahn) -> Discretization:
    """Fetch the matrices and the initial state by a map over one item, so that the driver never loads DOLFINx."""
    [arrays] = session.map(lambda model, _: model.discretize(), model, [None])
    return Discretization(*arrays)


def reduce(
    session: engine.Session, model: AllenCahn, full: Discretization, snapshots: engine.Snapshots, tolerance: float
) -> ReducedAllenCahn:
    """Build the reduced model from the snapshots: a POD of u, an interpolant of the reaction, and the projection."""
    modes = engine.pod(session, snapshots, "u", tolerance, product=full.mass).modes

    functions = {"reaction": lambda states: reaction(states["u"])}
    interpolant = engine.ei_greedy(session, snapshots, functions, tolerance)["reaction"]

    return ReducedAllenCahn(
        model,
        modes,
        stiffness=modes @ full.stiffness @ modes.T,
        initial=modes @ full.mass @ full.initial,
        at_points=modes[:, interpolant.points].T,
        from_points=modes @ full.mass @ interpolant.basis.T @ np.linalg.inv(interpolant.matrix),
    )


def validate(session: engine.Session, rom: ReducedAllenCahn, mass: sparse.csr_array) -> float:
    """Return the ROM's largest relative error in L², over all steps at ten parameters that it was not trained on."""

    def l2_norms(states: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(states * (states @ mass), axis=1))

    table = engine.sample(BOX, "random", 10, seed=1, corners=False)
    unseen = engine.run_solver(session, rom.model, table, name="validation")

    errors = []
    for index, parameters in enumerate(unseen.parameters):
        exact = unseen.read(index, "u")
        reconstructed = rom.solve(parameters) @ rom.modes
        errors.append((l2_norms(exact - reconstructed) / l2_norms(exact)).max())
    return max(errors)


def train_and_validate(session: engine.Session, model: AllenCahn, count: int, tolerance: float) -> dict[str, Any]:
    """Train a reduced model on `count` trajectories, and return its sizes and its error."""
    snapshots = engine.run_solver(session, model, engine.sample(BOX, "sobol", count))
    full = discretize_on_a_worker(session, model)
    rom = reduce(session, model, full, snapshots, tolerance)
    return {
        "solved": snapshots.solved,
        "modes": len(rom.modes),
        "interpolation_points": len(rom.at_points),
        "largest_relative_l2_error": validate(session, rom, full.mass),
    }


def main() -> None:
    """Read the flags, train, and print the result. An error of osmoscale ends the script with its message alone."""
    parser = argparse.ArgumentParser(description="Reduce the Allen-Cahn equation, and print the error.")
    parser.add_argument("--out", default="runs/allen-cahn", help="the campaign folder")
    parser.add_argument("--count", type=int, default=24, help="training trajectories")
    parser.add_argument("--tolerance", type=float, default=1e-4, help="of the POD and the EI")
    engine.Cluster.add_arguments(parser)
    options = parser.parse_args()

    try:
        with engine.Session(options.out, engine.Cluster.from_arguments(options)) as session:
            result = train_and_validate(session, AllenCahn(), options.count, options.tolerance)
            print(json.dumps(result, indent=1))
    except (OsmoscaleError, KeyboardInterrupt) as error:
        sys.exit(str(error) or "Stopped. Run the same command again to go on.")


if __name__ == "__main__":
    main()
