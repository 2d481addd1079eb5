"""Rounding off outlines and surfaces, and the meshes that are made of them."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from support import volumes
from support.cells import arm, disk, random_cell, ring_of, saved_surface, traced, voxel_surface

from osmoscale import InputError
from osmoscale.model.geometry.inner_nodes import with_inner_nodes
from osmoscale.model.geometry.meshing import mesh_outline
from osmoscale.model.geometry.outlines import read_outline
from osmoscale.model.geometry.rounding import changed_share, rounded
from osmoscale.model.mesh import Mesh, closed_curve, enclosed, oriented
from osmoscale.model.round_meshes import round_mesh


def smoothed(path, nodes, length):
    """Return the mesh of the outline in that file, rounded off at that length."""
    return mesh_outline(read_outline(path, is_smoothed=True), nodes, path, length)


def has_inner_nodes(mesh):
    """Tell whether every cell of the mesh has a node that is not on the membrane."""
    return not np.isin(mesh.cells, mesh.boundary_nodes).all(axis=1).any()


def least_radius(points):
    """Return a closed curve's least radius of curvature: where it bends outwards, and where it bends inwards."""
    ring = shapely.LinearRing(points)
    samples = shapely.line_interpolate_point(ring, np.arange(100) / 100, normalized=True)
    even = shapely.get_coordinates(samples) @ [1, 1j]  # as complex numbers
    moves = np.roll(even, -1) - even
    curvature = np.angle(moves / np.roll(moves, 1)) / (ring.length / 100)
    return 1 / curvature.max(), -1 / curvature.min()


def test_corners_become_arcs_of_the_given_radius():
    ell = closed_curve(np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], dtype=float))
    result = rounded(ell, 0.2)
    np.testing.assert_allclose(least_radius(result.points), 0.2, rtol=0.1)
    assert enclosed(result)[0] == pytest.approx(3, rel=1e-3)
    corner = (1 - np.pi / 4) * 0.2**2  # five are cut and one is filled, and the four that are missing are made up for
    assert changed_share(ell, result) == pytest.approx(10 * corner / 3, rel=0.2)


def test_a_lobe_is_kept_by_a_thicker_neck_and_a_thin_arm_is_cut():
    cell = disk(0, 0, 1) | disk(2, 0, 0.6) | arm(0, 2, 0.07) | arm(np.pi, 2, 0.03)
    result = shapely.Polygon(rounded(closed_curve(ring_of(cell)[::-1]), 0.1).points)
    assert result.contains(disk(2, 0, 0.55))
    assert result.contains(arm(0, 2, 0.09))
    assert result.bounds[0] > -1.1


def test_the_changed_share_of_two_balls_is_that_outside_their_lens():
    ball = round_mesh(3, 5000).boundary
    moved = Mesh(ball.points + np.array([0.1, 0.2, 0.2]), ball.cells, is_membrane=True)
    assert changed_share(ball, moved) == pytest.approx(2 - (4 + 0.3) * (2 - 0.3) ** 2 / 8, rel=0.01)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.floats(-6, 3), st.tuples(*[st.floats(-1000, 1000)] * 2), st.floats(0.4, 2))
@pytest.mark.long
def test_smoothing_gives_the_same_cell_in_any_unit_and_position(tmp_path_factory, seed, decades, shift, length):
    folder = tmp_path_factory.mktemp("cell")
    points = random_cell(seed)
    unit = 10**decades
    mesh = smoothed(traced(folder, points), 200, length)
    other = smoothed(traced(folder, unit * (points + shift)), 200, unit * length)
    np.testing.assert_array_equal(other.cells, mesh.cells)
    np.testing.assert_allclose(other.points / unit - shift, mesh.points, atol=1e-8)
    assert volumes(mesh.points, mesh.cells).sum() == pytest.approx(abs(enclosed(closed_curve(points))[0]), rel=1e-9)
    assert has_inner_nodes(mesh)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_so_it_does_in_3d(seed, tmp_path):
    rng = np.random.default_rng(seed)
    neck = rng.uniform(1.5, 3)
    spike = rng.uniform(0.8, 2)
    unit = 10 ** rng.uniform(-6, 3)
    shift = rng.normal(0, 500, 3)

    def is_inside(x, y, z):
        lobes = ((x + 6) ** 2 + y**2 + z**2 < 81) | ((x - 12) ** 2 + y**2 + z**2 < 25)
        return lobes | (np.hypot(y, z) < neck) & (abs(x) < 12) | (np.hypot(x + 6, z) < spike) & (abs(y) < 15)

    points, cells = voxel_surface(is_inside)
    mesh = smoothed(saved_surface(tmp_path, points, cells), 500, 2.0)
    other = smoothed(saved_surface(tmp_path, unit * (points + shift), cells), 500, unit * 2.0)
    np.testing.assert_allclose(other.points / unit - shift, mesh.points, atol=1e-8)
    assert volumes(mesh.points, mesh.cells).sum() == pytest.approx(abs(np.linalg.det(points[cells]).sum()) / 6)
    assert mesh.points[:, 0].max() > 15
    assert has_inner_nodes(mesh)


@pytest.mark.parametrize("dimension", [2, 3])
def test_each_cell_gets_a_node_inside_and_the_membrane_stays(dimension):
    from scipy.spatial import Delaunay

    points = np.random.default_rng(0).normal(size=(14, dimension))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    hollow = oriented(points, Delaunay(points * np.linspace(1, 1.001, 14)[:, None]).simplices.astype(np.int64))
    mesh = with_inner_nodes(hollow)
    assert has_inner_nodes(mesh)
    assert volumes(mesh.points, mesh.cells).min() > 0
    assert volumes(mesh.points, mesh.cells).sum() == pytest.approx(volumes(points, hollow.cells).sum())
    np.testing.assert_array_equal(mesh.boundary.points, hollow.boundary.points)


def test_a_length_that_leaves_nothing_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"mesh\.smoothing = 12 leaves nothing .* radius is 10"):
        smoothed(traced(tmp_path, ring_of(disk(0, 0, 10))), 200, 12)
