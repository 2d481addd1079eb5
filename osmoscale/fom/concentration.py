"""Step 3 of the ALE scheme: the concentration on the moved mesh."""

import numpy as np
import ufl
from dolfinx import fem

from osmoscale.fom.compilation import compile_forms
from osmoscale.fom.domain import Domain
from osmoscale.fom.linear import FormSolver

# By dimension. An LU is cheap in two dimensions; in three its cost grows with the square of the nodes.
PRECONDITIONERS = {2: "lu", 3: "ilu"}
RENEW_AFTER = {"lu": 40, "ilu": 100}  # iterations of GMRES, which cost about as much as a new factorisation


class Concentration:
    """Solves for the concentration uⁿ, with the matrices of mass, transport and stiffness on the moved mesh:

        (M + τ C + τ α K) uⁿ = the ŷ of the earlier loads M u.

    C and K vanish for the test function v = 1, so mass is conserved.

    Attributes:
        form: The compiled form of the left side.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.alpha = domain.constant()
        self.tau = domain.constant()
        self._velocity = fem.Function(domain.vectors)  # w, that of the mesh
        self._u = fem.Function(domain.scalars)  # the u of a load M u

        u = ufl.TrialFunction(domain.scalars)
        v = ufl.TestFunction(domain.scalars)
        flux = u * self._velocity + self.alpha * ufl.grad(u)
        matrix = (u * v + self.tau * ufl.dot(flux, ufl.grad(v))) * domain.dx
        load = self._u * v * domain.dx
        self.form, self._load_form = compile_forms(matrix, load)

        preconditioner = PRECONDITIONERS[domain.dimension]
        self.solver = FormSolver(
            "concentration", self.form, domain.partition, "gmres", preconditioner, RENEW_AFTER[preconditioner]
        )

    def load(self, u: np.ndarray) -> np.ndarray:
        """Return M u (nodes,), with the mass matrix M of the mesh as it stands. Its sum is the mass."""
        self.domain.assign(self._u, u)
        return self.domain.assemble_vector(self._load_form)

    def __call__(self, load: np.ndarray, positions: np.ndarray, velocity: np.ndarray, tau: float) -> np.ndarray:
        """Return uⁿ (nodes,) for the right side `load` (nodes,).

        The mesh has come to `positions` with `velocity`, both (nodes, d), and is left there.
        """
        self.tau.value = tau
        self.domain.move(positions)
        self.domain.assign(self._velocity, velocity)
        self.solver.assemble()
        return self.solver.solve(load[self.domain.partition.owned_nodes])
