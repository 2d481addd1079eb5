"""The inside of a closed surface, on a grid."""

from typing import NamedTuple, Self

import numpy as np

from osmoscale.model.mesh import UNIT_VOLUMES, Mesh

PER_RADIUS = 40  # voxels, in the radius of the ball of the cell's volume
MOST = 8_000_000  # voxels; a cell with long arms gets larger ones
BORDER = 6  # empty voxels on each side
ASKEW = np.sqrt([2, 3, 5]) % 1  # of a voxel, so that no line of the grid runs through an edge of a voxelised cell


class Grid(NamedTuple):
    """Voxel (i, j, k) has its centre at `origin` + `spacing` × (i, j, k)."""

    origin: np.ndarray
    spacing: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: np.ndarray, volume: float, margin: float) -> Self:
        extent = np.ptp(points, axis=0) + 2 * margin
        spacing = max((volume / UNIT_VOLUMES[3]) ** (1 / 3) / PER_RADIUS, (extent.prod() / MOST) ** (1 / 3))
        origin = points.min(axis=0) - margin - (BORDER + ASKEW) * spacing
        return cls(origin, spacing, tuple((extent / spacing).astype(int) + 2 * BORDER + 3))

    def inside(self, surface: Mesh) -> np.ndarray:
        """Whether each centre is inside: whether an odd number of triangles lies below it."""
        triangles = (surface.points[surface.cells[:, :3]] - self.origin) / self.spacing
        first = np.ceil(triangles[:, :, :2].min(axis=1)).astype(int)
        counts = np.floor(triangles[:, :, :2].max(axis=1)).astype(int) + 1 - first

        # Each triangle with each column of the grid in its bounding box.
        sizes = counts.prod(axis=1)
        owner = np.repeat(np.arange(len(triangles)), sizes)
        within = np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        columns = first[owner] + np.column_stack(np.divmod(within, counts[owner, 1]))

        rays = triangles[owner, :, :2] - columns[:, None]
        following, last = np.roll(rays, -1, axis=1), np.roll(rays, -2, axis=1)
        weights = following[:, :, 0] * last[:, :, 1] - following[:, :, 1] * last[:, :, 0]  # barycentric, unscaled
        hits = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        heights = np.average(triangles[owner[hits], :, 2], axis=1, weights=weights[hits])

        crossings = np.zeros(self.shape, dtype=bool)
        np.logical_xor.at(crossings, (*columns[hits].T, np.ceil(heights).astype(int)), True)
        return np.logical_xor.accumulate(crossings, axis=2)
