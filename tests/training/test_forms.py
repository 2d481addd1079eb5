"""The NumPy coefficients on the reference mesh against DOLFINx's forms on the moved mesh."""

from dataclasses import replace
from math import ceil

import numpy as np
import pytest
from support import problem

from osmoscale.fom.solver import Solver
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.osmosis import inner_products
from osmoscale.training.reduction.projection import tensor_of
from osmoscale.training.reduction.sampled_coefficients import families


class OneStep:
    """A trajectory with the given states."""

    def __init__(self, parameters, **fields):
        self.parameters = parameters
        self._fields = fields

    def read(self, field, steps, places):
        """Return a field's given values at those steps and places."""
        return np.array(self._fields[field])[steps][:, places]


def coefficient(family, form, trajectory):
    """Return a form's coefficient at step 1, flattened to one row."""
    part = family.part(np.arange(family.sites))
    inputs = part.read(trajectory, np.array([1])).T
    tiles = [part.values(inputs, tile, [form])[0] for tile in range(ceil(family.sites / family.tile))]
    return np.concatenate(tiles, axis=1).reshape(1, -1)


@pytest.mark.parametrize(("degree", "sliding"), [(1, False), (1, True), (2, False)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_coefficients_reproduce_the_assembled_forms(dimension, degree, sliding):
    mesh = round_mesh(dimension, 50) if degree == 1 else round_mesh(dimension, 50).quadratic()
    case = replace(problem(mesh, steps=10), sliding=sliding)
    rng = np.random.default_rng(0)
    boundary = mesh.boundary_nodes
    sigma = 0.6 if sliding else 0.0
    parameters = [0.7, 0.3, 0.4, 0.2, 1.0]
    alpha, beta, gamma, u_ext, _ = parameters
    displacement = 0.2 * np.sin(mesh.points @ rng.normal(size=(dimension, dimension)))
    velocity = rng.normal(size=mesh.points.shape)
    u = rng.normal(size=len(mesh.points))
    trajectory = OneStep(parameters, displacement=[displacement - 0.1 * velocity, displacement], concentration=[u, u])

    scalars = rng.normal(size=(len(u), 1, 4))
    vectors = rng.normal(size=(len(boundary), dimension, 4))
    scalars[..., 0] = 1
    modes = {"concentration": scalars, "boundary_velocity": vectors}
    a = {"c8": 0.0}
    for form in case.forms:
        family = families(case)[form.on_membrane]
        rule = family.quadrature(np.arange(family.sites))
        a[form] = tensor_of(form, rule, modes[form.space], coefficient(family, form, trajectory))[0]

    solver = Solver(case)
    inside = solver.concentration
    membrane = solver.boundary_velocity
    inside.alpha.value = alpha
    membrane.beta.value = beta
    membrane.gamma.value = gamma
    membrane.sigma.value = sigma
    inside(inside.load(u), mesh.points + displacement, velocity, 0.1)
    load = membrane.assemble((mesh.points + displacement)[boundary], u[boundary] - u_ext, 0.1)
    v = scalars[inside.domain.nodes, 0]
    s = vectors[membrane.domain.nodes]
    pairs = [
        (a["c3"] + 0.1 * a["c4"] + 0.1 * alpha * a["c5"], v.T @ inside.solver.assembled.to_dense() @ v),
        (
            a["c1"] + 0.1 * (beta + sigma) * a["c2"],
            np.einsum("ick,ij,jcl->kl", s, membrane.solver.assembled.to_dense(), s),
        ),
        (gamma * a["c7"] - beta * a["c6"] + sigma * a["c8"], np.einsum("ick,ic->k", vectors, load)),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-12 * np.abs(theirs).max())


def test_inner_products_have_their_values_on_the_unit_disk():
    mesh = round_mesh(2, 4000)
    products = inner_products(problem(mesh))
    x = mesh.points
    fields = {"concentration": x[:, 0], "displacement": x, "boundary_velocity": x[mesh.boundary_nodes]}
    norms = [field.ravel() @ products[name] @ field.ravel() for name, field in fields.items()]
    np.testing.assert_allclose(norms, np.pi * np.array([1.25, 2.5, 2]), rtol=1e-3)
