"""All arrays of a ROM, from its POD bases and its interpolants.

Beside the projected forms and the exact mass row, a time step needs the linear maps between the boundary velocity and
the displacement. They do not depend on the state, so they are projected as they are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmoscale import engine
from osmoscale.engine.internal import Broadcast, basis_of
from osmoscale.model.forms import FIELDS, Form
from osmoscale.model.mesh import Mesh
from osmoscale.model.problem import Problem
from osmoscale.online.operators import Operators, Space
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.reduction.floor import with_floor
from osmoscale.training.reduction.mass_row import exact_mass_row
from osmoscale.training.reduction.projection import Projection, project_forms
from osmoscale.training.reduction.sampled_coefficients import CoefficientFamily

NEW_DIRECTION = 1e-9  # the least norm that Gram-Schmidt must leave of a mode for it to be kept
MODES_PER_TASK = 16  # at most, of those that the solver extends


def reduced_operators(
    session: engine.Session,
    snapshots: engine.Snapshots,
    coefficients: list[CoefficientFamily],
    products: dict[str, sparse.csr_array],
    bases: dict[str, engine.Basis],
    interpolants: dict[str, engine.Interpolant],
    pod_tolerance: float,
) -> Operators:
    """Project the time step on the POD `bases`, which are orthonormal in the fields' inner `products`."""
    in_cell, _ = coefficients
    problem = in_cell.problem

    # The spaces. That of the concentration gets the constant, since testing with it is what conserves mass.
    modes = {field: basis.modes for field, basis in bases.items()}
    significance = {field: _significance(basis, pod_tolerance) for field, basis in bases.items()}
    modes["concentration"], kept = _constant_first(modes["concentration"], products["concentration"])
    significance["concentration"] = np.append(1.0, significance["concentration"])[kept]

    # The forms, which depend on the state.
    projection = Projection(
        families=coefficients,
        modes={field: _by_node(array) for field, array in modes.items()},
        ei_bases={form: basis_of(interpolant) for form, interpolant in interpolants.items()},
        block_bytes=session.memory // 8,
    )
    with session.broadcast(projection) as broadcast:
        forms = project_forms(session, projection, broadcast, interpolants)
        monomials, mass_row = exact_mass_row(session, projection, broadcast)
    forms[Form.DIFFUSION] = with_floor(session, snapshots, in_cell, forms[Form.DIFFUSION], interpolants[Form.DIFFUSION])

    # The linear maps, which do not.
    extension, initial_displacement = _extensions(session, problem, modes, products["displacement"])
    return Operators(
        concentration_modes=modes["concentration"],
        displacement_modes=modes["displacement"],
        identity_products=_identity_products(problem, modes["displacement"], products["displacement"]),
        initial_displacement=initial_displacement,
        extension=extension,
        restriction=_restriction(problem.mesh, modes, products["boundary_velocity"]),
        monomials=monomials,
        mass_row=mass_row,
        spaces={field: Space(significance[field], bases[field].singular_values) for field in FIELDS},
        forms=forms,
    )


def _significance(basis: engine.Basis, pod_tolerance: float) -> np.ndarray:
    """Return each mode's singular value relative to the largest: (K,).

    None is below `pod_tolerance`: a mode that the POD kept on its error bound alone belongs to that tolerance too.
    """
    largest = basis.singular_values[:1].sum()  # a field that never changes has none
    return np.maximum(basis.singular_values[: len(basis.modes)] / largest, pod_tolerance)


def _constant_first(modes: np.ndarray, product: sparse.csr_array) -> tuple[np.ndarray, list[int]]:
    """Orthonormalise the constant and then the `modes` (K, nodes), by Gram-Schmidt.

    Returns the new basis, and the indices of the vectors that added a direction to it. The constant's is 0.
    """
    nodes = modes.shape[1]
    basis = np.empty((len(modes) + 1, nodes))
    kept: list[int] = []
    for index, vector in enumerate([np.ones(nodes), *modes]):
        earlier = basis[: len(kept)]
        for _ in range(2):  # the second pass takes out the round-off of the first
            vector = vector - earlier @ (product @ vector) @ earlier
        norm = np.sqrt(max(vector @ (product @ vector), 0))
        if index == 0 or norm > NEW_DIRECTION:
            basis[len(kept)] = vector / norm
            kept.append(index)
    return basis[: len(kept)], kept


def _by_node(modes: np.ndarray) -> np.ndarray:
    """Rearrange modes (K, nodes) or (K, nodes, d) as (nodes, components, K)."""
    return np.ascontiguousarray(np.moveaxis(np.atleast_3d(modes), 0, -1))


def _identity_products(problem: Problem, displacement_modes: np.ndarray, product: sparse.csr_array) -> np.ndarray:
    """Return the centred identity's inner product with itself and with each displacement mode: (1 + K_Ψ,)."""
    identity = problem.centred_points.ravel()
    return np.vstack([identity, displacement_modes.reshape(-1, identity.size)]) @ (product @ identity)


def _restriction(mesh: Mesh, modes: dict[str, np.ndarray], product: sparse.csr_array) -> np.ndarray:
    """Return the displacement modes on the membrane, projected on the modes of its velocity: (K_w, K_Ψ)."""
    entries = mesh.boundary.points.size
    velocities = modes["boundary_velocity"].reshape(-1, entries)
    displacements = modes["displacement"][:, mesh.boundary_nodes].reshape(-1, entries)
    return velocities @ (product @ displacements.T)


class _Extender(NamedTuple):
    """What a worker needs to extend a field from the membrane into the cell, and to project the result."""

    model: OsmosisModel
    weighted_modes: np.ndarray  # (K_Ψ, nodes × d): times a displacement, they give its coordinates


def _extensions(
    session: engine.Session, problem: Problem, modes: dict[str, np.ndarray], product: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates, in the displacement modes, of what the solver extends into the cell.

    These are the modes of the boundary velocity, as columns (K_Ψ, K_w); and the initial shapes, as rows
    (1 + shapes, K_Ψ).
    """
    velocity_modes = modes["boundary_velocity"]
    displacement_modes = modes["displacement"].reshape(-1, problem.mesh.points.size)
    extender = _Extender(OsmosisModel(problem), (product @ displacement_modes.T).T)
    with session.broadcast(extender) as broadcast:
        columns = list(
            session.map(_extend, broadcast, velocity_modes, "extending the modes", batch=MODES_PER_TASK, costly=True)
        )
        (shapes,) = session.map(_project_shapes, broadcast, [None])
    return np.reshape(columns, (len(velocity_modes), len(displacement_modes))).T, shapes


def _extend(broadcast: Broadcast, boundary_field: np.ndarray) -> np.ndarray:
    """Return the coordinates of a boundary field's extension in the displacement modes: (K_Ψ,)."""
    model, weighted_modes = broadcast.content
    return weighted_modes @ model.solver().extend(boundary_field[None]).ravel()


def _project_shapes(broadcast: Broadcast, _: None) -> np.ndarray:
    """Return the coordinates of the initial shapes, which the solver has extended: (1 + shapes, K_Ψ)."""
    model, weighted_modes = broadcast.content
    shapes = model.solver().shapes
    return shapes.reshape(len(shapes), weighted_modes.shape[1]) @ weighted_modes.T
