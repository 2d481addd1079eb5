"""Reading outlines and surfaces, and filling them with a mesh."""

import meshio
import numpy as np
import pytest
from support import volumes

from osmoscale import InputError
from osmoscale.model.geometry.meshing import departure, mesh_outline
from osmoscale.model.geometry.outlines import read_outline
from osmoscale.model.round_meshes import round_mesh

ANGLES = np.linspace(0, 2 * np.pi, 60, endpoint=False) + 0.01
OVAL = np.round(np.c_[35 + 12 * np.cos(ANGLES), 22 + 8 * np.sin(ANGLES)], 4)


def saved(folder, points, row="{},{}", top=""):
    """Write an outline with the format `row` for each point, below the text `top`. Return its path."""
    path = folder / "cell.csv"
    path.write_text(top + "".join(row.format(*point, n=n) + "\n" for n, point in enumerate(points, 1)))
    return path


def meshed(path, nodes):
    """Mesh the outline in that file, and return the mesh and how far its membrane departs from the outline."""
    outline = read_outline(path)
    mesh = mesh_outline(outline, nodes, path)
    return mesh, departure(mesh, outline)


def staircase(radius):
    """Return the outline along the pixels' edges, around those whose centres lie in a disk."""
    rows = np.arange(-radius, radius)
    widths = np.floor(np.sqrt(radius**2 - (rows + 0.5) ** 2) + 0.5)
    side = np.c_[np.repeat(widths, 2), np.c_[rows, rows + 1].ravel()]
    return np.vstack([side, -side])


@pytest.mark.parametrize(
    ("points", "row", "top"),
    [
        (OVAL, "{},{}", "x,y\n"),
        (OVAL[::-1], "{} {}", ""),
        (np.vstack([OVAL[7:], OVAL[:8]]), "{}\t{}\t0", "Traced from frame 3\n\n"),
        (np.repeat(OVAL, 2, axis=0), "{n},{},{}", ""),
        (OVAL, "{n},{1},{0},a note,7", " ,Y (µm),X (µm),remark,slice\n"),
        (np.char.replace(np.char.mod("%.4f", OVAL), ".", ","), "{};{}", "# a comment\n"),
    ],
    ids=["header", "reversed", "closed", "doubled", "units", "decimal commas"],
)
def test_an_outline_is_the_same_however_it_is_saved(points, row, top, tmp_path):
    outline = read_outline(saved(tmp_path, points, row, top))
    np.testing.assert_array_equal(outline.points, np.roll(OVAL, -OVAL[:, 0].argmin(), axis=0))


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (1e-6 * OVAL[:40], r"open between \(2\.8044e-05, .* and \(4\.69994e-05, 2\.208e-05\)"),
        ([[0, 0], [4, 2], [4, 0], [0, 2]], r"crosses itself at \(2, 1\)"),
        ([[0, 0], [2, 1], [4, 0], [4, 2], [2, 1], [0, 2]], r"touches itself at \(2, 1\)"),
        ([[0, 0], [1, 1], [2, 2]], "encloses nothing"),
        ([[0, 0], [1, "?"], [2, 2]], "row 2, column 2"),
        ([["n/a", 0], [1, 0], [2, 2], [0, 1]], "row 1, column 1"),
    ],
    ids=["open", "crossing", "two lobes", "line", "text", "text in the first row"],
)
def test_a_bad_outline_is_refused_with_the_place(points, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_outline(saved(tmp_path, points))


def test_the_mesh_has_the_outline_s_area_and_about_the_nodes_in_any_units(tmp_path):
    (mesh, distance), (tiny, _) = (meshed(saved(tmp_path, unit * OVAL), 500) for unit in (1, 1e-6))
    assert abs(len(mesh.points) / 500 - 1) <= 0.1
    assert 1e-3 < distance < 0.03
    assert volumes(mesh.points, mesh.cells).sum() == pytest.approx(30 * np.sin(np.pi / 30) * 12 * 8, rel=1e-5)
    np.testing.assert_allclose(1e6 * tiny.points, mesh.points, rtol=1e-9)


def test_a_polygon_keeps_its_corners(tmp_path):
    mesh, distance = meshed(saved(tmp_path, [[0, 0], [4, 0], [4, 1], [2, 1], [2, 3], [0, 3]]), 150)
    assert distance < 1e-7
    assert mesh.boundary.volumes().sum() == pytest.approx(14)


def test_a_staircase_of_pixels_becomes_a_smooth_membrane(tmp_path):
    mesh, distance = meshed(saved(tmp_path, np.round(0.325 * staircase(30), 3), top="x,y\n"), 3000)
    assert mesh.boundary.volumes().sum() == pytest.approx(2 * np.pi * 30 * 0.325, rel=5e-3)  # the stairs have 27 % more
    assert 0.3 < distance / 0.325 < 1


SPHERE = round_mesh(3, 2000).boundary
EGG = SPHERE.points * [12, 9, 7] + 30


def surface(path, points, cells):
    """Write a surface of triangles, and return its path."""
    meshio.write_points_cells(path, points, [("triangle", cells.astype(np.int32))])
    return path


@pytest.mark.parametrize("name", ["cell.stl", "cell.ply", "cell.obj"])
def test_a_surface_is_read_whichever_way_its_faces_turn(name, tmp_path):
    cells = np.random.default_rng(0).permuted(SPHERE.cells, axis=1)
    outline = read_outline(surface(tmp_path / name, EGG, cells))
    assert len(outline.points) == len(EGG)
    assert (np.linalg.det(outline.points[outline.cells] - 30) > 0).all()


@pytest.mark.long
def test_a_surface_is_filled(tmp_path):
    mesh, distance = meshed(surface(tmp_path / "cell.stl", 1e-6 * EGG, SPHERE.cells), 600)
    assert abs(len(mesh.points) / 600 - 1) < 0.2
    assert distance < 0.3e-6
    expected = np.linalg.det(1e-6 * (EGG - 30)[SPHERE.cells]).sum() / 6
    assert volumes(mesh.points, mesh.cells).sum() == pytest.approx(expected, rel=1e-6, abs=0)


def test_an_open_or_self_crossing_surface_is_refused_with_the_place(tmp_path):
    with pytest.raises(InputError, match=r"is open at \(\d\d"):
        read_outline(surface(tmp_path / "open.stl", EGG, SPHERE.cells[1:]))
    pierced = EGG.copy()
    pierced[EGG[:, 0].argmax()] = [10, 30.1, 30.2]
    with pytest.raises(InputError, match=r"crosses itself at \(18\."):
        read_outline(surface(tmp_path / "pierced.stl", pierced, SPHERE.cells))
