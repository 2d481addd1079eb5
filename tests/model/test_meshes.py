"""The built-in meshes, and reading users' mesh files."""

import re

import meshio
import numpy as np
import pytest
from support import problem, trajectory, volumes

from osmoscale import InputError, OsmoscaleWarning
from osmoscale.fom.solver import Solver
from osmoscale.model.geometry.mesh_files import read_mesh
from osmoscale.model.mesh import EDGES
from osmoscale.model.round_meshes import round_mesh

FORMATS = {
    "2.2-text.msh": {"file_format": "gmsh22", "binary": False},
    "2.2-binary.msh": {"file_format": "gmsh22", "binary": True},
    "4.1-text.msh": {"file_format": "gmsh", "binary": False},
    "4.1-binary.msh": {"file_format": "gmsh", "binary": True},
    "mesh.xdmf": {},
    "mesh.vtu": {},
}
DISK = round_mesh(2, 60)
BALL = round_mesh(3, 55)


def write(path, points, blocks, **options):
    """Write a mesh file from points and meshio's blocks of cells, with the tags that Gmsh needs. Return its path."""
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    mesh = meshio.Mesh(points, blocks)
    if path.suffix == ".msh":
        tags = [np.full(len(block), index + 1) for index, block in enumerate(mesh.cells)]
        mesh.cell_data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        # Format 4.1 lists nodes by entity; each block needs one, and the order of the nodes is kept.
        entities = [(block.dim, index + 1) for index, block in enumerate(mesh.cells)]
        entities += entities[-1:] * (len(points) - len(entities))
        mesh.point_data = {"gmsh:dim_tags": np.array(entities)} if options.get("file_format") == "gmsh" else {}
    meshio.write(path, mesh, **options)
    return path


@pytest.mark.parametrize(("dimension", "nodes"), [(2, 300), (2, 3988), (2, 40000), (3, 3000), (3, 6500)])
def test_built_in_meshes_are_round_well_shaped_and_of_about_the_asked_size(dimension, nodes):
    mesh = round_mesh(dimension, nodes)
    assert abs(len(mesh.points) / nodes - 1) < 0.1
    np.testing.assert_allclose(np.linalg.norm(mesh.boundary.points, axis=1), 1)
    sizes = volumes(mesh.points, mesh.cells)
    assert sizes.sum() == pytest.approx({2: np.pi, 3: 4 * np.pi / 3}[dimension], rel=0.01)
    normals = np.linalg.inv(mesh.edge_vectors())
    normals = np.concatenate([normals, -normals.sum(axis=1, keepdims=True)], axis=1)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    angles = np.degrees(np.arccos(-(normals @ normals.swapaxes(1, 2))[:, *np.triu_indices(dimension + 1, 1)]))
    assert angles.min() > 35  # between facets
    assert angles.max() < 135
    assert mesh.facets()[1].max() == 2


@pytest.mark.parametrize("mesh", [DISK, BALL], ids=["disk", "ball"])
def test_quadratic_nodes_are_vertices_then_midpoints_of_sorted_edges(mesh):
    quadratic = mesh.quadratic()
    edges = sorted({tuple(sorted(cell[list(edge)])) for cell in mesh.cells for edge in EDGES[mesh.corners]})
    np.testing.assert_array_equal(quadratic.points, np.vstack([mesh.points, mesh.points[np.array(edges)].mean(1)]))
    for place, edge in enumerate(EDGES[mesh.corners], start=mesh.corners):
        np.testing.assert_allclose(
            quadratic.points[quadratic.cells[:, place]], mesh.points[mesh.cells[:, edge]].mean(1)
        )


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("clean", [DISK, BALL], ids=["disk", "ball"])
def test_untidy_files_give_the_result_of_the_clean_mesh(clean, name, tmp_path):
    rng = np.random.default_rng(1)
    count = len(clean.points)
    place = rng.permutation(count + 5)[:count]  # any order, among unused nodes
    points = rng.normal(size=(count + 5, clean.dimension))
    points[place] = clean.points
    cells = rng.permuted(place[clean.cells], axis=1)
    kind = {2: "triangle", 3: "tetra"}[clean.dimension]
    blocks = [("line", cells[:7, :2]), (kind, cells[:30]), (kind, cells[30:])]
    if name.endswith((".msh", ".vtu")):
        blocks.insert(0, ("vertex", cells[:1, :1]))
    mesh = read_mesh(write(tmp_path / name, points, blocks, **FORMATS[name]))

    order = np.argsort(place)
    np.testing.assert_allclose(mesh.points, clean.points[order], atol=1e-15)
    parameters = [0.3, 0.05, 0.1, 0, 1, 0.5]
    ours, expected = (trajectory(Solver(problem(m, {"d": "x * y"}, steps=3)), parameters) for m in (mesh, clean))
    for field, clean_field in zip(ours, expected):
        np.testing.assert_allclose(field, clean_field[:, order], atol=1e-11)


def test_gmsh_4_with_only_some_entities_in_a_physical_group(tmp_path):
    sections = {
        "MeshFormat": "4.1 0 8",
        "PhysicalNames": '1\n2 1 "cell"',
        "Entities": "0 1 1 0\n1 0 0 0 1 0 0 0 0\n1 0 0 0 1 1 0 1 1 0",
        "Nodes": "1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n1 0 0\n0 1 0",
        "Elements": "2 2 1 2\n1 1 1 1\n1 1 2\n2 1 2 1\n2 1 2 3",
    }
    (tmp_path / "m.msh").write_text("".join(f"${name}\n{text}\n$End{name}\n" for name, text in sections.items()))
    assert read_mesh(tmp_path / "m.msh").cells.tolist() == [[0, 1, 2]]


def test_clockwise_and_repeated_cells_are_mended(tmp_path):
    mesh = read_mesh(write(tmp_path / "m.vtu", DISK.points, [("triangle", DISK.cells[:, ::-1])] * 2))
    np.testing.assert_allclose(volumes(mesh.points, mesh.cells), volumes(DISK.points, DISK.cells))


SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
BAD = {
    "quadrilateral": (SQUARE, [("quad", [[0, 1, 2, 3]])]),
    "no triangles": (SQUARE, [("line", [[0, 1], [1, 2]])]),
    "closed surface": (BALL.boundary.points, [("triangle", BALL.boundary.cells)]),
    "not planar": (np.c_[DISK.points, DISK.points[:, 0] ** 2], [("triangle", DISK.cells)]),
    "flat": (np.vstack([SQUARE, [2, 0]]), [("triangle", [[0, 1, 2], [0, 2, 3], [0, 4, 1]])]),
    "doubled nodes": (np.vstack([SQUARE, [1, 1]]), [("triangle", [[0, 1, 2], [0, 4, 3]])]),
    "overlapping": (SQUARE, [("triangle", [[0, 1, 2], [0, 1, 3]])]),
    "not conforming": (  # two pyramids, whose common square is cut along different diagonals
        np.vstack([np.c_[SQUARE, [0] * 4], [[0.5, 0.5, 1], [0.5, 0.5, -1]]]),
        [("tetra", [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]])],
    ),
    "2 separate pieces, the": (np.vstack([SQUARE, [[2, 1], [2, 2]]]), [("triangle", [[0, 1, 2], [2, 4, 5]])]),
    "separate pieces": (np.vstack([SQUARE, SQUARE + 2]), [("triangle", [[0, 1, 2], [4, 5, 6]])]),
}


def halved(mesh):
    """Cut an inner cell through the middle of an edge that its neighbours keep whole.

    Returns the points, the cells, and the place of that hanging node.
    """
    index = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1), axis=1).argmin()
    halves = np.array([mesh.cells[index]] * 2)
    new_node = len(mesh.points)
    halves[0, 0] = new_node
    halves[1, 1] = new_node
    middle = mesh.points[mesh.cells[index, :2]].mean(axis=0)
    return np.vstack([mesh.points, middle]), np.vstack([np.delete(mesh.cells, index, axis=0), halves]), middle


@pytest.mark.parametrize(("mesh", "kind"), [(DISK, "triangle"), (BALL, "tetra")], ids=["disk", "ball"])
def test_a_hanging_node_is_refused_with_its_place_in_any_units(mesh, kind, tmp_path):
    points, cells, middle = halved(mesh)
    with pytest.raises(InputError, match="not conforming") as refusal:
        read_mesh(write(tmp_path / "m.vtu", 1e-7 * (points + 40), [(kind, cells)]))
    told = re.search(r"at \((.*?)\)", str(refusal.value))[1].split(",")
    np.testing.assert_allclose(1e7 * np.array(told, dtype=float) - 40, middle, atol=1e-5)


@pytest.mark.parametrize("cause", BAD)
def test_unusable_meshes_are_refused_with_their_cause(cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_mesh(write(tmp_path / "m.vtu", *BAD[cause]))


@pytest.mark.parametrize("name", [*FORMATS, "mesh.unknown"])
def test_cut_files_are_refused_quietly(name, tmp_path, capsys):
    path = write(tmp_path / name, DISK.points, [("triangle", DISK.cells)], **FORMATS.get(name, {"file_format": "vtu"}))
    whole = path.read_bytes()
    capsys.readouterr()
    for fraction in (0, 0.6):
        path.write_bytes(whole[: int(fraction * len(whole))])
        with pytest.raises(InputError, match="Cannot read"):
            read_mesh(path)
    assert capsys.readouterr() == ("", "")


def test_a_hole_is_warned_of(tmp_path):
    with pytest.warns(OsmoscaleWarning, match="hole at .* counts as membrane"):
        read_mesh(write(tmp_path / "m.vtu", DISK.points, [("triangle", DISK.cells[(DISK.cells != 0).all(axis=1)])]))


ABAQUS = "*Part, name=A\n*Node\n1, 0, 0\n2, 2, 0\n3, 0, 1\n*Element, type={}\n1, 1, 2, 3\n*End Part\n"
NETGEN = "mesh3d\ndimension\n2\nsurfaceelements\n1\n2 1 0 0 3 1 2 3\npoints\n3\n0 0 0\n2 0 0\n0 1 0\n"


@pytest.mark.parametrize(
    "files",
    [
        {"m.inp": ABAQUS.format("CPE3")},
        {"m.vol": NETGEN + "face_transparencies\n1\n2 1.0\nendmesh\n"},
        {"m.node": "# by Triangle\n3 2 0 1\n1 0 0 1\n2 2 0 1\n3 0 1 1\n", "m.ele": "1 3 0\n1 1 2 3\n"},
        {"m.msh": "(2 2)\n(10 (1 1 3 1 2)(\n0 0\n2 0\n0 1\n))\n(12 (1 1 1 1 1)(\n1 2 3\n))\n"},
    ],
    ids=["Abaqus", "Netgen", "Triangle", "ANSYS"],
)
def test_files_of_other_meshers_are_read(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    mesh = read_mesh(tmp_path / next(iter(files)))
    assert mesh.points[mesh.cells].tolist() == [[[0, 0], [2, 0], [0, 1]]]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("m.inp", ABAQUS.format("XYZ3"), r"type not available: XYZ3.*Export it as"),
        ("m.inp", 2 * ABAQUS.format("CPS3"), r"2 parts \(the second begins in line 10\)"),
        ("m.vtu", "<VTKFile>\n<Piece/>\n<Piece/></VTKFile>", r"2 parts \(the second begins in line 3\)"),
        ("m.msh", "(10 (1 1 3 1 2)", "did not finish"),  # meshio waits for a bracket for ever
        ("m.csv", "x,y\n0,0\n1,0\n0,1\n", "mesh.outline"),
    ],
    ids=["unknown element", "two parts", "two pieces", "hang", "outline"],
)
def test_what_cannot_be_read_gets_its_true_reason(name, text, words, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        read_mesh(tmp_path / name)
