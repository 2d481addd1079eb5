"""Rounding off an outline of unit size by a ball, with the operations of mathematical morphology.

A *closing* grows a region and shrinks it again, which fills the gaps that the ball cannot enter. An *opening* shrinks
it to its *core* and grows that again, which cuts off the arms that the ball cannot reach. Curves are rounded as
polygons, and surfaces on voxels.
"""

import numpy as np

from osmoscale.model.geometry.regions import Polygons, Region, Voxels
from osmoscale.model.geometry.voxels import Grid
from osmoscale.model.mesh import Mesh, enclosed


class NothingLeft(Exception):
    """The ball fits nowhere into the cell."""


def rounded(outline: Mesh, radius: float) -> Mesh:
    """Return the outline rounded by a ball of that `radius`: in one piece, without cavities, of about its volume."""
    if outline.dimension == 2:
        return _rounded(Polygons.inside(outline), radius).outline()
    volume, _ = enclosed(outline)
    grid = Grid.around(outline.points, volume, margin=1.5 * radius)
    return _rounded(Voxels(grid, grid.inside(outline)), radius).outline()


def changed_share(outline: Mesh, other: Mesh) -> float:
    """Return the volume that lies inside only one of two outlines, over the volume of the first."""
    if outline.dimension == 2:
        return _difference(Polygons.inside(outline), Polygons.inside(other))
    volume, _ = enclosed(outline)
    grid = Grid.around(np.vstack([outline.points, other.points]), volume, margin=0)
    return _difference(Voxels(grid, grid.inside(outline)), Voxels(grid, grid.inside(other)))


def _rounded(cell: Region, radius: float) -> Region:
    """Return the `cell` rounded in that one of three ways which changes it least.

    To close first keeps a fringe of spikes as a rim; to open first keeps the bays between thin arms; and to thicken
    keeps a lobe that hangs on by a neck. Each ends with a closing, since an opening leaves a sharp waist at a neck.
    """
    if not cell.volume:
        raise NothingLeft
    closed = _closed(cell, radius)
    core = closed.grown(-radius)
    if not core.volume:
        raise NothingLeft

    cores = [core, cell.grown(-radius)]  # to close first, and to open first
    necks = _necks(closed, core, radius)
    if necks.volume:
        cores.append(core | necks)  # to thicken
    results = [_closed(seed.grown(radius).largest_solid(), radius) for seed in cores if seed.volume]
    best = min(results, key=lambda result: round(_difference(cell, result), 6))  # so that round-off breaks no ties

    # The volume is restored by moving the membrane evenly, which changes less of a long cell than scaling it.
    area = best.outline().volumes().sum()
    offset = np.clip((cell.volume - best.volume) / area, -radius / 4, radius / 2)
    return _closed(best.grown(offset).largest_solid(), radius)


def _closed(region: Region, radius: float) -> Region:
    """Return the closing of a region by a ball of that `radius`, as one solid piece."""
    return (region.grown(radius).grown(-radius) | region).largest_solid()


def _necks(region: Region, core: Region, radius: float) -> Region:
    """Return the middles of the necks that are at least half as thick as the ball, and join pieces of the `core`.

    The `core` has the centres at which the ball fits into the region.
    """
    thin = region.grown(-radius / 2) - core.grown(0.6 * radius)  # a little more than half, which leaves no film
    return thin.pieces_that_join(core.grown(0.8 * radius))


def _difference(first: Region, second: Region) -> float:
    """Return the volume of the symmetric difference of two regions, over the volume of the first."""
    return ((first - second).volume + (second - first).volume) / first.volume
