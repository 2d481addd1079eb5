"""Reading a user's mesh file into a clean mesh, or saying why it cannot serve."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NoReturn

import meshio
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from osmoscale.errors import InputError, OsmoscaleWarning
from osmoscale.model.mesh import Mesh, oriented

SIMPLICES = {2: ("triangle", "triangle6"), 3: ("tetra", "tetra10")}


class _Unusable(Exception):
    pass


def read_mesh(path: Path) -> Mesh:
    """The file's triangles or tetrahedra, on its used nodes in their order."""
    if not path.is_file():
        raise InputError(f"The mesh file {str(path)!r} does not exist. Check mesh.file, and write it with /.")
    try:
        # On a bad file, meshio prints and exits.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            content = _read_gmsh(path) if path.suffix.lower() == ".msh" else meshio.read(path)
    except (Exception, SystemExit):
        raise InputError(
            f"Cannot read the mesh file {path}: it is cut, or not in the format that its ending names. "
            "Export it again as Gmsh 2.2 or 4.1 (.msh), XDMF (with its .h5 beside it) or VTU."
        ) from None
    try:
        mesh = _simplices(content, path)
        _check(mesh)
    except _Unusable as reason:
        raise InputError(f"The mesh in {path} {reason}") from None
    return mesh


def _read_gmsh(path: Path) -> meshio.Mesh:
    """Read it without its groups: meshio fails if only some entities are in a physical one."""
    content = re.sub(rb"\$(PhysicalNames|Entities)\s.*?\$End\1\s+", b"", path.read_bytes(), count=2, flags=re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        return meshio.gmsh.read(copy)


def _refuse(reason: str) -> NoReturn:
    raise _Unusable(reason)


def _simplices(content: meshio.Mesh, path: Path) -> Mesh:
    dimension = max((block.dim for block in content.cells if len(block)), default=0)
    if dimension < 2:
        _refuse("has no triangles or tetrahedra. Mesh the interior; in Gmsh, also put it in a physical group.")
    blocks = [block for block in content.cells if block.dim == dimension and len(block)]
    if others := sorted({block.type for block in blocks} - set(SIMPLICES[dimension])):
        kinds = ", ".join(others).replace("quad", "quadrilateral")
        _refuse(f"has {kinds} cells. Mesh it with triangles or tetrahedra alone.")
    if any(block.data.shape[1] > dimension + 1 for block in blocks):
        message = f"Only the vertices of the second-order cells in {path} are used."
        warnings.warn(message, OsmoscaleWarning, stacklevel=1)
    cells = np.vstack([block.data[:, : dimension + 1] for block in blocks]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= len(content.points):
        _refuse("has cells that name nodes it does not list. Export it again.")
    # Gmsh 2.2 repeats a cell for each physical group that it belongs to.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used, index = np.unique(cells, return_inverse=True)
    points, cells = np.asarray(content.points, dtype=float)[used], index.reshape(cells.shape)
    if not np.isfinite(points).all() or points.shape[1] < dimension:
        _refuse("has missing or non-finite coordinates. Export it again.")
    if points.shape[1] > dimension and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
        if (Mesh(points[:, :2], cells).facets()[1] > 1).all():
            _refuse("is only a closed surface. Fill its volume with tetrahedra.")
        _refuse("is a surface that is not planar, or not in the x-y plane. Put it at z = 0, or mesh a volume.")
    return oriented(np.ascontiguousarray(points[:, :dimension]), cells)


def _check(mesh: Mesh) -> None:
    def near(nodes: np.ndarray) -> list[float]:
        return mesh.points[nodes].mean(axis=0).round(6).tolist()

    doubled = KDTree(mesh.points).query_pairs(1e-10 * np.ptp(mesh.points, axis=0).max(), output_type="ndarray")
    if len(doubled):
        _refuse(f"has doubled nodes, as at {near(doubled[0])}. Merge them (in Gmsh: Coherence Mesh).")
    flat = np.linalg.det(mesh.edge_vectors()) <= 1e-10 * mesh.diameters() ** mesh.dimension
    if flat.any():
        _refuse(f"has {flat.sum()} flat (degenerate) cell(s), as near {near(mesh.cells[flat][0])}. Mesh it again.")
    facets, count = mesh.facets()
    # Two cells on opposite sides of a facet give it opposite orientations.
    pairs = [(i, j) for j in range(mesh.dimension) for i in range(j)]
    parity = sum(facets[:, i] > facets[:, j] for i, j in pairs) % 2
    _, first, same = np.unique(np.c_[np.sort(facets, axis=1), parity], axis=0, return_index=True, return_counts=True)
    if same.max() > 1 or count.max() > 2:
        _refuse(f"has overlapping cells near {near(facets[first[same.argmax()]])}. Mesh it again.")
    links = (np.ones(mesh.cells.size), (np.repeat(mesh.cells[:, 0], mesh.corners), mesh.cells.ravel()))
    if (pieces := connected_components(sparse.coo_array(links, shape=(len(mesh.points),) * 2), directed=False)[0]) > 1:
        _refuse(f"falls into {pieces} separate pieces. Keep one cell per mesh.")
