"""The inside of a closed surface, on a grid."""

from typing import NamedTuple, Self

import numpy as np

from osmoscale.model.mesh import UNIT_VOLUMES, Mesh

VOXELS_PER_RADIUS = 40  # in the radius of the ball of the cell's volume
MAX_VOXELS = 8_000_000  # a cell with long arms gets larger ones
BORDER = 6  # empty voxels on each side
ASKEW = np.sqrt([2, 3, 5]) % 1  # of a voxel, so that no line of the grid runs through an edge of a voxelised cell


class Grid(NamedTuple):
    """A box of cubic voxels. Voxel (i, j, k) has its centre at `origin` + `spacing` × (i, j, k)."""

    origin: np.ndarray
    spacing: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, points: np.ndarray, volume: float, margin: float) -> Self:
        """Return a grid that resolves a cell of that `volume`, and holds its `points` with a `margin` on each side."""
        extent = np.ptp(points, axis=0) + 2 * margin
        radius = (volume / UNIT_VOLUMES[3]) ** (1 / 3)
        finest_affordable = (extent.prod() / MAX_VOXELS) ** (1 / 3)
        spacing = max(radius / VOXELS_PER_RADIUS, finest_affordable)

        origin = points.min(axis=0) - margin - (BORDER + ASKEW) * spacing
        shape = (extent / spacing).astype(int) + 2 * BORDER + 3  # one each for truncation, the shift and the far end
        return cls(origin, spacing, tuple(shape))

    def inside(self, surface: Mesh) -> np.ndarray:
        """Return whether each voxel's centre is inside a closed surface: if an odd number of triangles is below it."""
        triangles = (surface.points[surface.cells[:, :3]] - self.origin) / self.spacing  # in voxels
        owners, columns = _columns_near(triangles)

        # Seen from above, a column passes through its triangle if its barycentric weights all have one sign.
        rays = triangles[owners, :, :2] - columns[:, None]
        following = np.roll(rays, -1, axis=1)
        last = np.roll(rays, -2, axis=1)
        weights = following[:, :, 0] * last[:, :, 1] - following[:, :, 1] * last[:, :, 0]  # not scaled to add up to 1
        hits = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        heights = np.average(triangles[owners[hits], :, 2], axis=1, weights=weights[hits])

        # Each hit flips the first voxel above it, and so all the further ones.
        i, j = columns[hits].T
        k = np.ceil(heights).astype(int)
        flips = np.zeros(self.shape, dtype=bool)
        np.logical_xor.at(flips, (i, j, k), True)
        return np.logical_xor.accumulate(flips, axis=2)


def _columns_near(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each of the `triangles` (n, 3, 3), in voxels, with each vertical column of the grid in its bounding box.

    Return each pair's triangle (pairs,), and the (i, j) of its column (pairs, 2).
    """
    first = np.ceil(triangles[:, :, :2].min(axis=1)).astype(int)
    box_shapes = np.floor(triangles[:, :, :2].max(axis=1)).astype(int) + 1 - first
    box_sizes = box_shapes.prod(axis=1)

    owners = np.repeat(np.arange(len(triangles)), box_sizes)
    index_in_box = np.arange(len(owners)) - np.repeat(np.cumsum(box_sizes) - box_sizes, box_sizes)
    return owners, first[owners] + np.column_stack(np.divmod(index_in_box, box_shapes[owners, 1]))
