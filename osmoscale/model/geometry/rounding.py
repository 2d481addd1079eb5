"""Rounding off an outline of unit size by a ball: a closing fills the gaps that it cannot enter, and an opening cuts
off the arms that it cannot reach. Curves are rounded as polygons, and surfaces on voxels.
"""

import numpy as np

from osmoscale.model.geometry.regions import Polygons, Region, Voxels
from osmoscale.model.geometry.voxels import Grid
from osmoscale.model.mesh import Mesh, enclosed


class NothingLeft(Exception):
    """The ball fits nowhere into the cell."""


def rounded(outline: Mesh, radius: float) -> Mesh:
    """In one piece, without cavities, and with about the outline's volume."""
    if outline.dimension == 2:
        return _rounded(Polygons.inside(outline), radius).outline()
    grid = Grid.around(outline.points, enclosed(outline)[0], margin=1.5 * radius)
    return _rounded(Voxels(grid, grid.inside(outline)), radius).outline()


def changed_share(outline: Mesh, other: Mesh) -> float:
    """What lies inside only one of two outlines, over the volume of the first."""
    if outline.dimension == 2:
        return _difference(Polygons.inside(outline), Polygons.inside(other))
    grid = Grid.around(np.vstack([outline.points, other.points]), enclosed(outline)[0], margin=0)
    return _difference(Voxels(grid, grid.inside(outline)), Voxels(grid, grid.inside(other)))


def _rounded(cell: Region, radius: float) -> Region:
    """In the way that changes least. Each ends with a closing, since an opening leaves a sharp waist at a neck.

    To close first keeps a fringe of spikes as a rim; to open first keeps the bays between thin arms; and to thicken
    keeps a lobe that hangs on by a neck.
    """
    if not cell.volume:
        raise NothingLeft
    closed = _closed(cell, radius)
    core = closed.grown(-radius)
    if not core.volume:
        raise NothingLeft
    cores = [core, cell.grown(-radius)]
    if (necks := _necks(closed, core, radius)).volume:
        cores.append(core | necks)
    results = [_closed(each.grown(radius).largest_solid(), radius) for each in cores if each.volume]
    best = min(results, key=lambda result: round(_difference(cell, result), 6))

    # To move the membrane evenly changes less of a long cell than to scale it.
    offset = np.clip((cell.volume - best.volume) / best.outline().volumes().sum(), -radius / 4, radius / 2)
    return _closed(best.grown(offset).largest_solid(), radius)


def _closed(region: Region, radius: float) -> Region:
    return (region.grown(radius).grown(-radius) | region).largest_solid()


def _necks(region: Region, core: Region, radius: float) -> Region:
    """The middles of those that are at least half as thick as the ball. `core` has the centres at which it fits in."""
    thin = region.grown(-radius / 2) - core.grown(0.6 * radius)  # a little more than half, which leaves no film
    return thin.pieces_that_join(core.grown(0.8 * radius))


def _difference(first: Region, second: Region) -> float:
    return ((first - second).volume + (second - first).volume) / first.volume
