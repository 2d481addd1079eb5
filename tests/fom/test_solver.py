"""The full-order solver with the paper's scheme, against references, exact solutions and itself."""

import json

import numpy as np
import psutil
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from support import DATA, integral, problem, trajectory, variance

from osmoscale import SolveError
from osmoscale.fom import RANKS, compilation, extension
from osmoscale.fom.domain import NodePartition
from osmoscale.fom.linear import KEPT_SOLUTIONS, MAX_DIRECTIONS, MultigridSolver
from osmoscale.fom.solver import Solver
from osmoscale.model.geometry.mesh_files import read_mesh
from osmoscale.model.mesh import Mesh
from osmoscale.model.quadrature import Quadrature
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.config import PAPER_SHAPES

SHAPES = {"disk": PAPER_SHAPES, "ball": {"delta_1": "exp(-4*(1 - x))", "delta_2": "0.2*(y**2 - z**2)"}}


@pytest.mark.parametrize(("name", "iterative"), [("disk", False), ("ball", False), ("ball", True)])
def test_agrees_with_the_ngsolve_reference_and_conserves_mass(name, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(extension, "DIRECT_LIMIT_3D", 0)
    mesh = read_mesh(DATA / f"{name}.msh")
    reference = np.load(DATA / f"{name}.npz")
    solver = Solver(problem(mesh, SHAPES[name]))
    for index, run in enumerate(json.loads((DATA / f"{name}.json").read_text())):
        physical = [run["alpha"], run["beta"], run.get("gamma", 0.1), run.get("u_ext", 0), run.get("u_init", 1)]
        u, displacement = trajectory(solver, physical + run["delta"])
        assert np.abs(u[reference["steps"]] - reference["concentration"][index]).max() < 1e-9
        assert np.abs(displacement[reference["steps"]] - reference["displacement"][index]).max() < 1e-9
        mass = integral(mesh.points + displacement, mesh.cells, u)
        assert np.abs(mass / mass[0] - 1).max() < 1e-11


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_multigrid_starts_from_earlier_solutions_until_it_forgets_them(scale):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    matrix = sparse.csr_array(sparse.kronsum(line, line)).sorted_indices()
    from petsc4py import PETSc  # which `fom` has started by now

    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=RANKS)
    solver = MultigridSolver("test", operator, NodePartition(RANKS, np.arange(1600)))
    rng = np.random.default_rng(0)

    def iterations(exact):
        np.testing.assert_allclose(solver.solve(matrix @ exact), exact, rtol=0, atol=1e-9 * scale)
        return solver.ksp.getIterationNumber()

    unrelated = scale * rng.standard_normal((MAX_DIRECTIONS + 5, 1600))
    counts = [iterations(exact) for exact in unrelated]
    assert iterations(rng.standard_normal(KEPT_SOLUTIONS) @ unrelated[-KEPT_SOLUTIONS:]) <= 2 < min(counts) / 3
    assert iterations(np.zeros(1600)) == 0
    solver.forget()
    assert iterations(unrelated[0]) == counts[0]
    assert iterations(unrelated[-1]) >= min(counts)


def test_gives_the_extremes_of_the_paper():
    mesh = round_mesh(2, 3988)
    u, displacement = trajectory(Solver(problem(mesh, PAPER_SHAPES)), [0.1, 0.1, 0.1, 0, 1, 1, 1])
    extremes = [u.min(), u.max(), *displacement.min(axis=(0, 1)), *displacement.max(axis=(0, 1))]
    np.testing.assert_allclose(extremes, [0.6737, 1.5269, -0.0989, -0.4349, 1.0712, 0.4536], rtol=0.01)
    steps = [25, 50, 75]
    variances = variance(mesh.points + displacement[steps], mesh.cells, u[steps])
    np.testing.assert_allclose(variances, [2.15e-3, 1.25e-3, 1.09e-3], rtol=0.01)


def radius_error(mesh, steps, beta=0.3, gamma=1.0, u_ext=0.2, u_init=2.0):
    """Return the error of a round cell's last radius, against the ODE that holds for fast diffusion."""
    d = mesh.dimension

    def speed(_, r):
        return -(d - 1) * beta / r + gamma * (u_init / r**d - u_ext)

    exact = solve_ivp(speed, (0, 0.5), [1.0], rtol=1e-11).y[0, -1]
    solver = Solver(problem(mesh, steps=steps, end=0.5, is_round=True))
    _, displacement = trajectory(solver, [1e3, beta, gamma, u_ext, u_init])
    return abs(np.linalg.norm((mesh.points + displacement[-1])[mesh.boundary_nodes], axis=1).mean() - exact)


@pytest.mark.parametrize("mesh", [round_mesh(2, 1500), round_mesh(3, 150).quadratic()], ids=["disk", "ball"])
def test_a_round_cell_follows_its_ode_at_first_order(mesh):
    errors = np.array([radius_error(mesh, steps) for steps in (5, 10, 20)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 1, atol=0.2)
    assert errors[-1] < 0.01


def test_degree_2_has_the_higher_order_in_space():
    def outputs(mesh):
        solver = Solver(problem(mesh, {"delta_1": "0.3 * cos(2 * theta)"}, steps=5, end=0.2, is_round=True))
        u, displacement = trajectory(solver, [0.5, 0.1, 0.5, 0, 1, 1])
        rule = Quadrature(mesh)
        weights = rule.weights.T * rule.jacobian(mesh.points + displacement[-1])
        return np.array([weights.sum(), (weights * rule.evaluate(u[-1]) ** 2).sum()])

    finest = outputs(round_mesh(2, 3169).quadratic())
    meshes = [round_mesh(2, 61), round_mesh(2, 217)]
    linear = [np.abs(outputs(mesh) - finest).max() for mesh in meshes]
    quadratic = [np.abs(outputs(mesh.quadratic()) - finest).max() for mesh in meshes]
    assert 1.7 < np.log2(linear[0] / linear[1]) < 2.3
    assert np.log2(quadratic[0] / quadratic[1]) > 3
    assert quadratic[1] < linear[1] / 10


@pytest.mark.parametrize("dimension", [2, 3])
def test_initial_midpoints_lie_on_the_true_shape(dimension):
    mesh = round_mesh(dimension, 60).quadratic()
    solver = Solver(problem(mesh, {"delta_1": "0.2 * x"}, steps=1, is_round=True))
    _, displacement = trajectory(solver, [1, 0.1, 0.1, 0, 1, 0.5])
    boundary = (mesh.points + displacement[0])[mesh.boundary_nodes]
    radius = np.linalg.norm(boundary, axis=1)
    np.testing.assert_allclose(radius, 1 + 0.1 * boundary[:, 0] / radius, atol=1e-14)


def test_a_trajectory_does_not_depend_on_the_one_before_even_if_that_tangled():
    solver = Solver(problem(round_mesh(2, 200), PAPER_SHAPES, steps=30))
    parameters = [0.2, 0.05, 0.1, 0, 1, 1, 1]
    first = trajectory(solver, parameters)
    with pytest.raises(SolveError, match="tangled"):
        trajectory(solver, [1, 0.1, 5, 20, 1, 1, 1])
    np.testing.assert_array_equal(trajectory(solver, parameters)[0], first[0])


def test_2500_solves_leave_memory_flat():
    solver = Solver(problem(round_mesh(2, 60), PAPER_SHAPES, steps=2, end=0.1))
    sizes = []
    for _ in range(5):
        for _ in range(500):
            trajectory(solver, [0.2, 0.05, 0.1, 0, 1, 0.5, 0.5])
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[-1] - sizes[0] < 2e6


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("length", [1e-5, 1e-9])
def test_a_cell_in_metres_solves_like_the_unit_one(dimension, length):
    mesh = round_mesh(dimension, 100)
    parameters = np.array([0.3, 0.1, 0.5, 0.2, 1.0])
    u, displacement = trajectory(Solver(problem(mesh, steps=5)), parameters)
    small = Solver(problem(Mesh(length * mesh.points, mesh.cells), steps=5))
    small_u, small_displacement = trajectory(small, parameters * [length**2, length**2, length, 1, 1])
    np.testing.assert_allclose(small_u, u, rtol=1e-10)
    np.testing.assert_allclose(small_displacement / length, displacement, atol=1e-10)


def test_compiled_forms_are_shared_only_between_like_compilers_and_processors(monkeypatch):
    keys = {compilation._toolchain()}
    for name, value in (("CC", "gcc -march=native"), ("CFLAGS", "-march=native")):
        monkeypatch.setenv(name, value)
        keys.add(compilation._toolchain())
    assert compilation._processor()
    monkeypatch.setattr(compilation, "_processor", lambda: "fpu sse2")
    assert len({*keys, compilation._toolchain()}) == 4
