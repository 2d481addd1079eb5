"""The points and cells in a file, through meshio; with what it would pass over in silence, or cannot read."""

import io
import re
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from osmoscale.errors import InputError
from osmoscale.model.geometry.isolation import Arrays, Failure, isolated

# The processor time after which a reader counts as hung.
BASE_SECONDS = 3
SECONDS_PER_MB = 3

# What begins a part of a file. meshio keeps only one of several, or drops their placement.
PART_STARTS = {
    ".vtu": [rb"<Piece\b"],
    ".inp": [rb"(?im)^\*node\s*(,|$)", rb"(?im)^\*instance\b"],
    ".msh": [rb"(?m)^\$Nodes\b", rb"(?m)^\$Elements\b"],
    ".mesh": [rb"(?m)^\s*Vertices\b"],
    ".dat": [rb"(?im)^\s*zone\b"],
    ".tec": [rb"(?im)^\s*zone\b"],
}
# What a file that is complete has at its end.
ENDINGS = {".vtu": rb"</VTKFile>", ".xdmf": rb"</Xdmf>", ".xmf": rb"</Xdmf>", ".vol": rb"endmesh"}
HOW_TO_CONVERT = (
    "Export it as Gmsh 2.2 or 4.1 (.msh), XDMF (with its .h5 beside it) or VTU. ParaView and Gmsh convert "
    'most formats; from Python, meshio.write_points_cells("cell.vtu", points, {"triangle": cells}) does.'
)


class Block(NamedTuple):
    """A file's cells of one kind."""

    kind: str  # meshio's name, such as "triangle6"
    dimension: int  # of a cell
    cells: np.ndarray  # (cells, nodes per cell)


def read_cells(path: Path) -> tuple[np.ndarray, list[Block]]:
    """Return a file's points, and its blocks of cells that are not empty."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    _refuse_parts(path, content)

    # Files of the same stem count too, since XDMF and TetGen keep a mesh in two.
    megabytes = sum(file.stat().st_size for file in path.parent.iterdir() if file.stem == path.stem) / 1e6
    try:
        arrays = isolated(parse, BASE_SECONDS + SECONDS_PER_MB * megabytes, name=str(path))
    except Failure as reason:
        if not _has_ending(path, content):
            raise InputError(
                f"Cannot read {path}: it ends too early, or is of another format. Copy or export it again."
            ) from None
        raise InputError(f"Cannot read {path} with meshio: {reason}. {HOW_TO_CONVERT}") from None

    kinds = arrays["kinds"].tolist()
    dimensions = arrays["dimensions"].tolist()
    blocks = [Block(kinds[index], dimensions[index], arrays[f"cells_{index}"]) for index in range(len(kinds))]
    return arrays["points"], blocks


def _refuse_parts(path: Path, content: bytes) -> None:
    """Raise `InputError` if the file holds several parts."""
    for pattern in PART_STARTS.get(path.suffix.lower(), ()):
        starts = [match.end() for match in re.finditer(pattern, content)]
        if len(starts) > 1:
            line = 1 + content.count(b"\n", 0, starts[1] - 1)
            raise InputError(
                f"{path} holds {len(starts)} parts (the second begins in line {line}), and meshio would not join them. "
                "Merge them into one mesh, as ParaView's Clean to Grid does, or keep only the cell."
            )


def _has_ending(path: Path, content: bytes) -> bool:
    """Return whether a file has the ending of its format. Where none is known, it only must not be empty."""
    is_gmsh = content.lstrip().startswith(b"$")
    ending = rb"\$EndElements" if is_gmsh else ENDINGS.get(path.suffix.lower(), b".")
    return re.search(ending, content, re.DOTALL) is not None


def parse(name: str) -> Arrays:
    """Return the "points" of a file, its blocks' "kinds" and "dimensions", and their "cells_0", "cells_1" and so on.

    This runs in a process of its own, and so may change meshio's tables.
    """
    printed = io.StringIO()
    with redirect_stdout(printed):
        try:
            mesh = _meshio_mesh(Path(name))
        except SystemExit:  # meshio exits, having printed the reason
            reason = printed.getvalue().strip().rstrip(".")
            raise Failure(reason or "it is not in the format that its ending names") from None

    blocks = [block for block in mesh.cells if len(block)]
    arrays: Arrays = {}
    for index, block in enumerate(blocks):
        cells = [] if "polyhedron" in block.type else block.data  # polyhedra are ragged lists of faces
        arrays[f"cells_{index}"] = np.array(cells, dtype=np.int64)
    arrays["points"] = np.array(mesh.points, dtype=float)
    arrays["kinds"] = [block.type for block in blocks]
    arrays["dimensions"] = [block.dim for block in blocks]
    return arrays


def _meshio_mesh(path: Path) -> meshio.Mesh:
    """Read a file with meshio, around the gaps in its readers."""
    suffix = path.suffix.lower()
    content = path.read_bytes()
    if suffix == ".msh" and not content.lstrip().startswith(b"("):  # that would be ANSYS
        # meshio fails if only some entities are in a physical group, so the groups are taken out.
        content = re.sub(rb"\$(PhysicalNames|Entities)\s.*?\$End\1\s+", b"", content, count=2, flags=re.DOTALL)
        return _read_content(content, "gmsh")
    if suffix == ".vol":
        # New versions of Netgen end with sections that meshio does not know, so all after the points is cut off.
        content = re.sub(rb"(?ms)(^points\b.*?)^[a-z_]+\s*$.*", rb"\1endmesh\n", content)
        return _read_content(content, "netgen")
    if suffix in (".node", ".ele"):
        return _triangle_or_tetgen(path)

    _add_abaqus_simplices()
    return meshio.read(path, "ansys" if suffix == ".msh" else None)


def _read_content(content: bytes, file_format: str) -> meshio.Mesh:
    """Read the edited `content` of a file with meshio."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh")
        path.write_bytes(content)
        return meshio.read(path, file_format)


def _add_abaqus_simplices() -> None:
    """Teach meshio more of the names that Abaqus has for triangles and tetrahedra."""
    kinds = meshio.abaqus._abaqus.abaqus_to_meshio_type  # noqa: SLF001
    for family in ("CPE", "CPS", "CPEG", "DC2D"):
        for variant in ("", "H", "M", "T"):
            kinds[f"{family}3{variant}"] = "triangle"
            kinds[f"{family}6{variant}"] = "triangle6"
    kinds.update({"C3D4H": "tetra", "C3D4T": "tetra", "DC3D4": "tetra", "DC3D10": "tetra10"})


def _triangle_or_tetgen(path: Path) -> meshio.Mesh:
    """Read the .node and .ele files of Triangle or TetGen.

    meshio reads only TetGen's, and never returns from an empty file.
    """
    nodes = _numbered_rows(path.with_suffix(".node"))
    elements = _numbered_rows(path.with_suffix(".ele"))
    nodes = nodes[np.argsort(nodes[:, 0])]
    node_numbers = nodes[:, 0]
    cells = elements[:, 1:]
    if not np.isin(cells, node_numbers).all():
        raise Failure("a cell names a node that is not listed")

    kind = {3: "triangle", 6: "triangle6", 4: "tetra", 10: "tetra10"}[cells.shape[1]]
    return meshio.Mesh(nodes[:, 1:], [(kind, np.searchsorted(node_numbers, cells))])


def _numbered_rows(path: Path) -> np.ndarray:
    """Return the rows of a .node or .ele file: each one's number, and then its coordinates or nodes."""
    with path.open() as file:
        lines = [line.partition("#")[0].split() for line in file]
    header, *rows = [words for words in lines if words]  # the header counts the rows, and the values in each
    if len(rows) != int(header[0]):
        raise Failure(f"{path.name} announces {header[0]} rows, and has {len(rows)}")
    return np.array(rows, dtype=float)[:, : 1 + int(header[1])]
