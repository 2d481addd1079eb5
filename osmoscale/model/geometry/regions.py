"""Parts of the plane and of space, with the same few operations on both. `|` is the union and `-` the difference."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from scipy import ndimage

from osmoscale.host.extras import needs
from osmoscale.model.geometry.voxels import Grid
from osmoscale.model.mesh import Mesh, closed_curve

with needs("mesh"):
    import shapely
    from skimage.measure import marching_cubes

ARC_SEGMENTS = 16  # in a quarter of a circle
SAME_POINT = 1e-6  # the distance within which an outline's points count as one, in a cell of unit radius
BLUR = 1.5  # voxels: the standard deviation of the Gaussian that smooths their stairs


@dataclass(frozen=True)
class Polygons:
    """A part of the plane, in any number of pieces."""

    shape: Any  # a geometry of Shapely's

    @classmethod
    def inside(cls, curve: Mesh) -> Self:
        """Return the region that a closed curve encloses."""
        return cls(shapely.build_area(shapely.multilinestrings(curve.points[curve.cells])))

    @property
    def volume(self) -> float:
        """The area."""
        return float(self.shape.area)

    def __or__(self, other: Self) -> Self:
        return replace(self, shape=self.shape.union(other.shape))

    def __sub__(self, other: Self) -> Self:
        return replace(self, shape=self.shape.difference(other.shape))

    def grown(self, distance: float) -> Self:
        """Return the region with its boundary moved out by `distance`, or in if that is negative."""
        return replace(self, shape=self.shape.buffer(distance, quad_segs=ARC_SEGMENTS))

    def largest_solid(self) -> Self:
        """Return the largest piece, with its holes filled."""
        largest = max(shapely.get_parts(self.shape), key=shapely.area)
        return replace(self, shape=shapely.Polygon(largest.exterior))

    def pieces_that_join(self, other: Self) -> Self:
        """Return those pieces that meet two or more pieces of the `other`."""
        pieces = shapely.get_parts(self.shape)
        meetings = shapely.intersects(pieces[:, None], shapely.get_parts(other.shape))
        joining = pieces[meetings.sum(axis=1) > 1]
        return replace(self, shape=shapely.multipolygons(joining) if len(joining) else shapely.Polygon())

    def outline(self) -> Mesh:
        """Return the boundary of a region that is one solid piece, anticlockwise from its leftmost point."""
        ring = self.shape.exterior
        points = shapely.get_coordinates(shapely.remove_repeated_points(ring, SAME_POINT))[:-1]
        if not ring.is_ccw:
            points = points[::-1]
        return closed_curve(np.roll(points, -points[:, 0].argmin(), axis=0))


@dataclass(frozen=True, eq=False)
class Voxels:
    """A part of space, in any number of pieces. It keeps clear of the grid's border."""

    grid: Grid
    filled: np.ndarray  # whether each voxel belongs to it

    @property
    def volume(self) -> float:
        """The volume of the filled voxels."""
        return float(np.count_nonzero(self.filled) * self.grid.spacing**3)

    def __or__(self, other: Self) -> Self:
        return replace(self, filled=self.filled | other.filled)

    def __sub__(self, other: Self) -> Self:
        return replace(self, filled=self.filled & ~other.filled)

    def grown(self, distance: float) -> Self:
        """Return the region with its boundary moved out by `distance`, or in. Less than a voxel moves nothing."""
        reach = abs(distance) / self.grid.spacing
        if reach < 1 or not self.filled.any():
            return self
        if distance < 0:
            return replace(self, filled=ndimage.distance_transform_edt(self.filled) > reach)
        return replace(self, filled=ndimage.distance_transform_edt(~self.filled) <= reach)

    def largest_solid(self) -> Self:
        """Return the largest piece, with its cavities filled."""
        return replace(self, filled=_largest_solid(self.filled))

    def pieces_that_join(self, other: Self) -> Self:
        """Return those pieces that overlap two or more pieces of the `other`."""
        pieces, _ = ndimage.label(self.filled)
        other_pieces, _ = ndimage.label(other.filled)
        overlap = self.filled & other.filled
        meetings = np.unique([pieces[overlap], other_pieces[overlap]], axis=1)  # (2, pairs of pieces)
        joining = np.flatnonzero(np.bincount(meetings[0]) > 1)
        return replace(self, filled=np.isin(pieces, joining))

    def outline(self) -> Mesh:
        """Return the smoothed surface of the largest piece, by marching cubes on every second voxel."""
        density = ndimage.gaussian_filter(self.filled.astype(float), BLUR)[::2, ::2, ::2]

        # Blurring may cut a thin neck or shut a narrow mouth. The level is off the grid's values, which avoids slivers.
        solid = _largest_solid(density > density.max() / 2)
        density = np.where(solid, density.clip(min=0.51), density.clip(max=0.49))

        points, cells, _, _ = marching_cubes(density, 0.5, gradient_direction="ascent")
        points = self.grid.origin + 2 * self.grid.spacing * points.astype(float)
        return Mesh(points, cells.astype(np.int64), is_membrane=True)


Region = TypeVar("Region", Polygons, Voxels)


def _largest_solid(filled: np.ndarray) -> np.ndarray:
    """Return which voxels belong to the largest piece of the `filled` ones, or to a cavity in it."""
    pieces, _ = ndimage.label(filled)
    sizes = np.bincount(pieces.ravel())[1:]  # the label 0 is that of the empty voxels
    is_largest = pieces == 1 + sizes.argmax()

    voids, _ = ndimage.label(~is_largest)
    outside = voids[0, 0, 0]
    return voids != outside
