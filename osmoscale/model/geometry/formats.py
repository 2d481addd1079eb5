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

SECONDS, SECONDS_PER_MB = 3, 3
# What begins a part. meshio keeps only one of several, or drops their placement.
PARTS = {
    ".vtu": [rb"<Piece\b"],
    ".inp": [rb"(?im)^\*node\s*(,|$)", rb"(?im)^\*instance\b"],
    ".msh": [rb"(?m)^\$Nodes\b", rb"(?m)^\$Elements\b"],
    ".mesh": [rb"(?m)^\s*Vertices\b"],
    ".dat": [rb"(?im)^\s*zone\b"],
    ".tec": [rb"(?im)^\s*zone\b"],
}
ENDINGS = {".vtu": rb"</VTKFile>", ".xdmf": rb"</Xdmf>", ".xmf": rb"</Xdmf>", ".vol": rb"endmesh"}
CONVERT = (
    "Export it as Gmsh 2.2 or 4.1 (.msh), XDMF (with its .h5 beside it) or VTU. ParaView and Gmsh convert "
    'most formats; from Python, meshio.write_points_cells("cell.vtu", points, {"triangle": cells}) does.'
)


class Block(NamedTuple):
    kind: str
    dimension: int
    cells: np.ndarray


def read_cells(path: Path) -> tuple[np.ndarray, list[Block]]:
    """The points, and the blocks of cells that are not empty."""
    suffix = path.suffix.lower()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    _refuse_parts(path, content)
    megabytes = sum(each.stat().st_size for each in path.parent.iterdir() if each.stem == path.stem) / 1e6
    try:
        arrays = isolated(parse, SECONDS + SECONDS_PER_MB * megabytes, name=str(path))
    except Failure as reason:
        ending = rb"\$EndElements" if content.lstrip().startswith(b"$") else ENDINGS.get(suffix, b".")
        if not re.search(ending, content, re.DOTALL):
            raise InputError(
                f"Cannot read {path}: it ends too early, or is of another format. Copy or export it again."
            ) from None
        raise InputError(f"Cannot read {path} with meshio: {reason}. {CONVERT}") from None
    kinds = zip(arrays["kinds"].tolist(), arrays["dimensions"].tolist())
    return arrays["points"], [Block(*kind, arrays[f"cells_{index}"]) for index, kind in enumerate(kinds)]


def _refuse_parts(path: Path, content: bytes) -> None:
    for pattern in PARTS.get(path.suffix.lower(), ()):
        if len(starts := [match.end() for match in re.finditer(pattern, content)]) > 1:
            line = 1 + content.count(b"\n", 0, starts[1] - 1)
            raise InputError(
                f"{path} holds {len(starts)} parts (the second begins in line {line}), and meshio would not join them. "
                "Merge them into one mesh, as ParaView's Clean to Grid does, or keep only the cell."
            )


def parse(name: str) -> Arrays:
    """Runs in a process of its own, and so may change meshio's tables."""
    with redirect_stdout(said := io.StringIO()):
        try:
            mesh = _meshio_mesh(Path(name))
        except SystemExit:  # having printed the reason
            raise Failure(
                said.getvalue().strip().rstrip(".") or "it is not in the format that its ending names"
            ) from None
    blocks = [block for block in mesh.cells if len(block)]
    arrays = {
        f"cells_{i}": np.array([] if "polyhedron" in b.type else b.data, dtype=np.int64) for i, b in enumerate(blocks)
    }
    kinds, dimensions = [block.type for block in blocks], [block.dim for block in blocks]
    return arrays | {"points": np.array(mesh.points, dtype=float), "kinds": kinds, "dimensions": dimensions}


def _meshio_mesh(path: Path) -> meshio.Mesh:
    suffix, content = path.suffix.lower(), path.read_bytes()
    if suffix == ".msh" and not content.lstrip().startswith(b"("):  # that would be ANSYS
        # meshio fails if only some entities are in a physical group.
        return _edited(
            re.sub(rb"\$(PhysicalNames|Entities)\s.*?\$End\1\s+", b"", content, count=2, flags=re.DOTALL), "gmsh"
        )
    if suffix == ".vol":  # new versions of Netgen end with sections that meshio does not know
        return _edited(re.sub(rb"(?ms)(^points\b.*?)^[a-z_]+\s*$.*", rb"\1endmesh\n", content), "netgen")
    if suffix in (".node", ".ele"):
        return _triangle_or_tetgen(path)
    kinds = meshio.abaqus._abaqus.abaqus_to_meshio_type  # noqa: SLF001
    for family in ("CPE", "CPS", "CPEG", "DC2D"):
        kinds |= {
            f"{family}{n}{more}": kind
            for n, kind in ((3, "triangle"), (6, "triangle6"))
            for more in ("", "H", "M", "T")
        }
    kinds |= {"C3D4H": "tetra", "C3D4T": "tetra", "DC3D4": "tetra", "DC3D10": "tetra10"}
    return meshio.read(path, "ansys" if suffix == ".msh" else None)


def _edited(content: bytes, file_format: str) -> meshio.Mesh:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mesh").write_bytes(content)
        return meshio.read(Path(folder, "mesh"), file_format)


def _triangle_or_tetgen(path: Path) -> meshio.Mesh:
    """meshio reads only the latter, and never returns from an empty file."""
    tables = []
    for suffix in (".node", ".ele"):
        header, *rows = filter(None, (line.partition("#")[0].split() for line in path.with_suffix(suffix).open()))
        if len(rows) != int(header[0]):
            raise Failure(f"{path.with_suffix(suffix).name} announces {header[0]} rows, and has {len(rows)}")
        tables.append(np.array(rows, dtype=float)[:, : 1 + int(header[1])])
    nodes, cells = tables
    nodes = nodes[np.argsort(nodes[:, 0])]
    if not np.isin(cells[:, 1:], nodes[:, 0]).all():
        raise Failure("a cell names a node that is not listed")
    kind = {3: "triangle", 6: "triangle6", 4: "tetra", 10: "tetra10"}[cells.shape[1] - 1]
    return meshio.Mesh(nodes[:, 1:], [(kind, np.searchsorted(nodes[:, 0], cells[:, 1:]))])
