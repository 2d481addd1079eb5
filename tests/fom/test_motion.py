"""The harmonic extension, sliding, and a membrane that meets itself."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy.integrate import solve_ivp
from support import problem, trajectory, volumes
from support.cells import horseshoe, traced

from osmoscale import SolveError
from osmoscale.fom.solver import Solver
from osmoscale.model.geometry.meshing import mesh_outline
from osmoscale.model.geometry.outlines import read_outline
from osmoscale.model.mesh import Mesh
from osmoscale.model.round_meshes import round_mesh


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_harmonic_extension_leaves_no_residual_in_the_weighted_laplacian(dimension):
    mesh = round_mesh(dimension, 150)
    field = Solver(replace(problem(mesh), extension="harmonic")).extend(np.sin(3 * mesh.boundary.points)[None])[0]
    corners = mesh.points[mesh.cells]
    slopes = np.linalg.inv(np.concatenate([np.ones((*mesh.cells.shape, 1)), corners], axis=2))[:, 1:]
    diameters = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    local = (volumes(mesh.points, mesh.cells) / diameters)[:, None, None] * (slopes.swapaxes(1, 2) @ slopes)
    residual = np.zeros_like(field)
    np.add.at(residual, mesh.cells, local @ field[mesh.cells])
    assert np.abs(np.delete(residual, mesh.boundary_nodes, axis=0)).max() < 1e-10 * np.abs(residual).max()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_round_cell_that_slides_follows_the_well_mixed_equation(dimension):
    mesh = round_mesh(dimension, 500)
    beta = 0.1
    gamma = 0.5
    u_ext = 0.5
    case = replace(problem(mesh, steps=30, scheme="bdf2", grading=2), sliding=True)
    _, displacement = trajectory(Solver(case), [1e4, beta, gamma, u_ext, 1])
    first = mesh.equivalent_radius

    def speed(_, radius):
        return gamma * ((first / radius) ** dimension - u_ext) - (dimension - 1) * beta / radius

    exact = solve_ivp(speed, (0, 1), [first], t_eval=case.grid.times, rtol=1e-10).y[0] / first
    volume = volumes(mesh.points + displacement, mesh.cells).sum(axis=1)
    np.testing.assert_allclose(volume / volume[0], exact**dimension, rtol=1e-3 if dimension == 2 else 6e-3)


def test_sliding_keeps_the_nodes_spacing_and_leaves_the_shape():
    disk = round_mesh(2, 1500)
    mesh = Mesh(disk.points * [1.5, 0.67], disk.cells)
    ends = []
    ring = mesh.boundary_nodes[np.argsort(np.arctan2(*mesh.boundary.points.T))]
    for sliding in (False, True):
        case = replace(problem(mesh, steps=40, scheme="bdf2", grading=2), sliding=sliding)
        _, displacement = trajectory(Solver(case), [1, 0.1, 0.3, 1.2, 1])
        ends.append((mesh.points + displacement[-1])[ring])

    def unevenness(points):
        first_lengths = np.linalg.norm(np.diff(mesh.points[ring], axis=0), axis=1)
        stretch = np.linalg.norm(np.diff(points, axis=0), axis=1) / first_lengths
        return stretch.max() / stretch.min()

    assert unevenness(ends[1]) < unevenness(ends[0]) / 1.4
    assert shapely.Polygon(ends[0]).symmetric_difference(shapely.Polygon(ends[1])).area < 2e-3 * np.pi


def test_a_solve_ends_when_the_membrane_touches_itself(tmp_path):
    path = traced(tmp_path, horseshoe())
    mesh = mesh_outline(read_outline(path), 250, path)
    states = []
    with pytest.raises(SolveError, match=r"touches itself near \((9|10)\.\d+, -?0"):
        states.extend(Solver(problem(mesh, steps=60, end=30))(np.array([300, 0.01, 5e-4, 150, 300])))

    # The gap is 1.16 wide, and each side starts at 0.075 a second, of which dilution and tension take some.
    assert 1.16 / 0.15 < len(states) / 2 < 2 * 1.16 / 0.15
    triangles = shapely.polygons((mesh.points + states[-1]["displacement"])[mesh.cells])
    assert shapely.union_all(triangles).area == pytest.approx(shapely.area(triangles).sum(), rel=1e-3)
