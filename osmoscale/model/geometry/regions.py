"""Parts of the plane and of space, with the same few operations on both."""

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

ARC = 16  # segments in a quarter of a circle
BLUR = 1.5  # voxels, over which their stairs are smoothed


@dataclass(frozen=True)
class Polygons:
    shape: Any  # shapely's

    @classmethod
    def inside(cls, curve: Mesh) -> Self:
        return cls(shapely.build_area(shapely.multilinestrings(curve.points[curve.cells])))

    @property
    def volume(self) -> float:
        return float(self.shape.area)

    def __or__(self, other: Self) -> Self:
        return replace(self, shape=self.shape.union(other.shape))

    def __sub__(self, other: Self) -> Self:
        return replace(self, shape=self.shape.difference(other.shape))

    def grown(self, distance: float) -> Self:
        """A negative `distance` shrinks it."""
        return replace(self, shape=self.shape.buffer(distance, quad_segs=ARC))

    def largest_solid(self) -> Self:
        """The largest piece, with its holes filled."""
        return replace(self, shape=shapely.Polygon(max(shapely.get_parts(self.shape), key=shapely.area).exterior))

    def pieces_that_join(self, other: Self) -> Self:
        """Those that meet two or more pieces of the `other`."""
        pieces = shapely.get_parts(self.shape)
        met = shapely.intersects(pieces[:, None], shapely.get_parts(other.shape)).sum(axis=1)
        return replace(self, shape=shapely.multipolygons(pieces[met > 1]) if (met > 1).any() else shapely.Polygon())

    def outline(self) -> Mesh:
        """Of one solid piece; anticlockwise from its leftmost point."""
        ring = self.shape.exterior
        points = shapely.get_coordinates(shapely.remove_repeated_points(ring, 1e-6))[:-1]
        points = points if ring.is_ccw else points[::-1]
        return closed_curve(np.roll(points, -points[:, 0].argmin(), axis=0))


@dataclass(frozen=True, eq=False)
class Voxels:
    grid: Grid
    filled: np.ndarray

    @property
    def volume(self) -> float:
        return float(np.count_nonzero(self.filled) * self.grid.spacing**3)

    def __or__(self, other: Self) -> Self:
        return replace(self, filled=self.filled | other.filled)

    def __sub__(self, other: Self) -> Self:
        return replace(self, filled=self.filled & ~other.filled)

    def grown(self, distance: float) -> Self:
        reach = abs(distance) / self.grid.spacing
        if reach < 1 or not self.filled.any():
            return self
        if distance < 0:
            return replace(self, filled=ndimage.distance_transform_edt(self.filled) > reach)
        return replace(self, filled=ndimage.distance_transform_edt(~self.filled) <= reach)

    def largest_solid(self) -> Self:
        return replace(self, filled=_largest_solid(self.filled))

    def pieces_that_join(self, other: Self) -> Self:
        pieces, others = ndimage.label(self.filled)[0], ndimage.label(other.filled)[0]
        both = self.filled & other.filled
        meetings = np.unique([pieces[both], others[both]], axis=1)
        return replace(self, filled=np.isin(pieces, np.flatnonzero(np.bincount(meetings[0]) > 1)))

    def outline(self) -> Mesh:
        # Blurring may cut a thin neck or shut a narrow mouth. The level is off the grid's values, which avoids slivers.
        density = ndimage.gaussian_filter(self.filled.astype(float), BLUR)[::2, ::2, ::2]
        solid = _largest_solid(density > density.max() / 2)
        density = np.where(solid, density.clip(min=0.51), density.clip(max=0.49))
        points, cells, _, _ = marching_cubes(density, 0.5, gradient_direction="ascent")
        points = self.grid.origin + 2 * self.grid.spacing * points.astype(float)
        return Mesh(points, cells.astype(np.int64), is_surface=True)


Region = TypeVar("Region", Polygons, Voxels)


def _largest_solid(filled: np.ndarray) -> np.ndarray:
    pieces, _ = ndimage.label(filled)
    largest = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    outside, _ = ndimage.label(~largest)
    return outside != outside[0, 0, 0]
