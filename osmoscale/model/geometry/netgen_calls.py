"""All use of Netgen. These functions run in a process of their own."""

import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from osmoscale.model.geometry.isolation import Arrays

EDGE = 60  # degrees between two faces, from which their edge is kept


def fill_curve(points: np.ndarray, cells: np.ndarray, spacing: float) -> Arrays:
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    for point in points:
        geometry.AppendPoint(*point)
    for start, end in cells.tolist():
        geometry.Append(["line", start, end])
    longest = np.median(np.linalg.norm(points[cells[:, 1]] - points[cells[:, 0]], axis=1))
    mesh = geometry.GenerateMesh(maxh=1.05 * max(spacing, longest), segmentsperedge=0.2)
    return _arrays(mesh, mesh.Elements2D(), 2)


def fill_surface(points: np.ndarray, cells: np.ndarray, spacing: float) -> Arrays:
    from netgen.stl import STLGeometry

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "surface.stl")
        meshio.write_points_cells(path, points, [("triangle", cells)], binary=False)
        geometry = STLGeometry(str(path))
    # Sizes are to follow the spacing, not the facets of the surface.
    free = dict.fromkeys(
        ("chartdistfac", "linelengthfac", "closeedgefac", "edgeanglefac", "surfcurvfac", "surfmeshcurvfac")
    )
    mesh = geometry.GenerateMesh(maxh=spacing, yangle=EDGE, contyangle=EDGE, **free)
    return _arrays(mesh, mesh.Elements3D(), 3)


def _arrays(mesh: Any, elements: Any, dimension: int) -> Arrays:
    cells = np.array([[vertex.nr - 1 for vertex in element.vertices] for element in elements], dtype=np.int64)
    return {"points": np.array([point.p[:dimension] for point in mesh.Points()]), "cells": cells}
