"""All use of Netgen. These functions run in a process of their own, and return a mesh's "points" and "cells"."""

import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from osmoscale.model.geometry.isolation import Arrays

KEPT_EDGE_ANGLE = 60  # degrees between two faces, from which their edge is kept
# Netgen's ways to refine by a surface's features. They are turned off, so that sizes follow the spacing alone.
SIZE_FACTORS = ("chartdistfac", "linelengthfac", "closeedgefac", "edgeanglefac", "surfcurvfac", "surfmeshcurvfac")


def fill_curve(points: np.ndarray, cells: np.ndarray, spacing: float) -> Arrays:
    """Return triangles of about that `spacing` inside an anticlockwise polygon, whose `cells` are its segments."""
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    for point in points:
        geometry.AppendPoint(*point)
    for start, end in cells.tolist():
        geometry.Append(["line", start, end])

    # With these sizes Netgen has no cause to split a usual segment.
    usual_length = np.median(np.linalg.norm(points[cells[:, 1]] - points[cells[:, 0]], axis=1))
    mesh = geometry.GenerateMesh(maxh=1.05 * max(spacing, usual_length), segmentsperedge=0.2)
    return _arrays(mesh, mesh.Elements2D(), 2)


def fill_surface(points: np.ndarray, cells: np.ndarray, spacing: float) -> Arrays:
    """Return tetrahedra of about that `spacing` inside a closed surface of triangles, which is meshed anew."""
    from netgen.stl import STLGeometry

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "surface.stl")
        meshio.write_points_cells(path, points, [("triangle", cells)], binary=False)
        geometry = STLGeometry(str(path))

    turned_off = dict.fromkeys(SIZE_FACTORS, None)
    mesh = geometry.GenerateMesh(maxh=spacing, yangle=KEPT_EDGE_ANGLE, contyangle=KEPT_EDGE_ANGLE, **turned_off)
    return _arrays(mesh, mesh.Elements3D(), 3)


def _arrays(mesh: Any, elements: Any, dimension: int) -> Arrays:
    """Return Netgen's mesh as arrays, with its nodes counted from 0."""
    cells = np.array([[vertex.nr - 1 for vertex in element.vertices] for element in elements], dtype=np.int64)
    points = np.array([point.p[:dimension] for point in mesh.Points()])
    return {"points": points, "cells": cells}
