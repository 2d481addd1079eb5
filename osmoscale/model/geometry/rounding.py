"""Rounding off an outline of unit size by a ball: a closing fills the gaps that it cannot enter, and an opening cuts
off the arms that it cannot reach. Curves are rounded exactly, and surfaces on voxels.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from osmoscale.host.extras import needs
from osmoscale.model.geometry.voxels import Grid
from osmoscale.model.mesh import Mesh, closed_curve, enclosed

BLUR = 1.5  # voxels, over which their stairs are smoothed
ARC = 16  # segments in a quarter of a circle

Body = TypeVar("Body")


class NothingLeft(Exception):
    """The ball fits nowhere into the cell."""


def rounded(outline: Mesh, radius: float) -> Mesh:
    """In one piece, and without cavities."""
    return _rounded_curve(outline, radius) if outline.dimension == 2 else _rounded_surface(outline, radius)


def changed_share(outline: Mesh, other: Mesh) -> float:
    """What lies inside only one of two outlines, over the volume of the first."""
    if outline.dimension == 2:
        first, second = _polygon(outline), _polygon(other)
        return float(first.symmetric_difference(second).area / first.area)
    grid = Grid.around(np.vstack([outline.points, other.points]), enclosed(outline)[0], margin=0)
    inside = grid.inside(outline)
    return float((inside != grid.inside(other)).sum() / inside.sum())


def _least_changed(
    body: Body,
    closed: Callable[[Body], Body],
    opened: Callable[[Body], Body | None],
    change: Callable[[Body], float],
) -> Body:
    """To close first keeps a fringe of spikes as a rim; to open first keeps the bays between thin arms.

    Each ends with a closing, since an opening leaves a sharp waist where it thins a neck.
    """
    results = [closed(core) for core in (opened(closed(body)), opened(body)) if core is not None]
    if not results:
        raise NothingLeft
    return min(results, key=lambda result: round(change(result), 6))


def _polygon(curve: Mesh) -> Any:
    with needs("mesh"):
        import shapely

    return shapely.build_area(shapely.multilinestrings(curve.points[curve.cells]))


def _rounded_curve(curve: Mesh, radius: float) -> Mesh:
    with needs("mesh"):
        import shapely

    def largest_piece(shape: Any) -> Any:
        return shapely.Polygon(max(shapely.get_parts(shape), key=shapely.area).exterior)

    def closed(shape: Any) -> Any:
        return largest_piece(shape.buffer(radius, quad_segs=ARC).buffer(-radius, quad_segs=ARC).union(shape))

    def opened(shape: Any) -> Any:
        core = shape.buffer(-radius, quad_segs=ARC)
        return None if core.is_empty else largest_piece(core.buffer(radius, quad_segs=ARC))

    def with_first_area(shape: Any) -> Any:
        """About. To move the membrane evenly changes less of a long cell than to scale it."""
        offset = np.clip((body.area - shape.area) / shape.length, -radius / 4, radius)
        return closed(largest_piece(shape.buffer(offset, quad_segs=ARC)))

    body = _polygon(curve)
    result = with_first_area(_least_changed(body, closed, opened, lambda shape: shape.symmetric_difference(body).area))
    points = shapely.get_coordinates(shapely.remove_repeated_points(result.exterior, 1e-6))[:-1]
    points = points if result.exterior.is_ccw else points[::-1]
    return closed_curve(np.roll(points, -points[:, 0].argmin(), axis=0))


def _rounded_surface(surface: Mesh, radius: float) -> Mesh:
    with needs("mesh"):
        from skimage.measure import marching_cubes

    grid = Grid.around(surface.points, enclosed(surface)[0], margin=radius)
    reach = radius / grid.spacing

    def grown(voxels: np.ndarray) -> np.ndarray:
        return ndimage.distance_transform_edt(~voxels) <= reach

    def closed(voxels: np.ndarray) -> np.ndarray:
        return _largest_solid(~grown(~grown(voxels)))

    def opened(voxels: np.ndarray) -> np.ndarray | None:
        core = ~grown(~voxels)
        return _largest_solid(grown(core)) if core.any() else None

    body = grid.inside(surface)
    if not body.any():
        raise NothingLeft
    result = _least_changed(body, closed, opened, lambda voxels: (voxels != body).sum())

    # Blurring may cut a thin neck or shut a narrow mouth. The level is off the grid's values, which avoids slivers.
    density = ndimage.gaussian_filter(result.astype(float), BLUR)[::2, ::2, ::2]
    if not (density > 0.5).any():
        raise NothingLeft
    solid = _largest_solid(density > 0.5)
    density = np.where(solid, density.clip(min=0.51), density.clip(max=0.49))
    points, cells, _, _ = marching_cubes(density, 0.5, gradient_direction="ascent")
    return Mesh(grid.origin + 2 * grid.spacing * points.astype(float), cells.astype(np.int64), is_surface=True)


def _largest_solid(voxels: np.ndarray) -> np.ndarray:
    """The largest piece, with its cavities filled."""
    pieces, _ = ndimage.label(voxels)
    largest = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    outside, _ = ndimage.label(~largest)
    return outside != outside[0, 0, 0]
