"""An interpolation basis on some sites, computed from the picked snapshots. It is never needed on all at once."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.linalg import solve_triangular

from osmoscale.engine.ei.functions import Family, Part, read_inputs
from osmoscale.engine.ei.greedy import Picks
from osmoscale.engine.storage.trajectory import Selection
from osmoscale.errors import InputError

MOST_TILES = 256  # of a block; larger ones would gain little, and leave workers without one
DRIVER_BYTES = 2**29  # for a block of a basis that a user asks for
REPEATABLE = 1e-5  # of its largest value: how far a function may differ between two calls, as in single precision


class ChangedError(InputError):
    """A function, or its snapshots, is not what a greedy saw."""

    @classmethod
    def of(cls, name: str) -> "ChangedError":
        return cls(
            f"The function {name!r} gives other values for a snapshot than it gave before. "
            "Its values must depend on that step alone, and the snapshots must stay as they are."
        )


def blocks_of(family: Family, site_bytes: float, room: float, stride: int = 1) -> list[range]:
    """The family's sites, or every `stride`th, in equal blocks of whole tiles, which take at most `room` bytes."""
    sites = range(0, family.sites, stride)
    tiles = ceil(len(sites) / family.tile)
    most = max(1, min(MOST_TILES, int(room / site_bytes / family.tile)))
    each = family.tile * ceil(tiles / ceil(tiles / most))
    return [sites[start : start + each] for start in range(0, len(sites), each)]


def tiles_of(family: Family, sites: range) -> Iterator[range]:
    return (sites[start : start + family.tile] for start in range(0, len(sites), family.tile))


def basis_tiles(
    selection: Selection, family: Family, sites: range, part: Part, picks: Mapping[str, Picks], start: int = 0
) -> dict[str, list[np.ndarray]]:
    """For each name, its basis on each tile of the `part` at `sites`: (M - `start`, width × the tile's sites)."""
    inputs = read_inputs(selection, [(part, each.snapshots) for each in picks.values()])
    tiles: dict[str, list[np.ndarray]] = {name: [] for name in picks}
    for (name, each), own in zip(picks.items(), inputs):
        combinations = solve_triangular(each.weights, np.eye(each.size), lower=True)[start:]
        site, entry = np.divmod(each.points, family.widths[name])
        for number, tile in enumerate(tiles_of(family, sites)):
            values = part.values(own, number, [name])[0].reshape(-1, each.size)
            place, rest = np.divmod(site - tile.start, tile.step)
            inside = (rest == 0) & (place >= 0) & (place < len(tile))
            places = entry[inside] * len(tile) + place[inside]
            change = np.abs(values[places] - each.matrix[inside] @ each.weights.T).max(initial=0)
            if not change <= REPEATABLE * each.scale:
                raise ChangedError.of(name)
            vectors = combinations @ values.T
            vectors[:, places] = each.matrix[inside, start:].T  # without round-off
            tiles[name].append(vectors)
    return tiles


@dataclass(frozen=True, eq=False)
class InterpolationBasis:
    """That of the function `name`, as what it takes to compute it; and its vectors' `norms`, to tell it by."""

    selection: Selection
    family: Family
    name: str
    picks: Picks
    norms: np.ndarray

    def on(self, sites: range, wanted: range) -> np.ndarray:
        """Some of the vectors: (wanted, width, sites)."""
        shape = len(wanted), self.family.widths[self.name], -1
        if not wanted:
            return np.empty((*shape[:2], len(sites)))
        part, picks = self.family.part(np.arange(sites.start, sites.stop)), {self.name: self.picks.first(wanted.stop)}
        tiles = basis_tiles(self.selection, self.family, sites, part, picks, wanted.start)[self.name]
        return np.concatenate([tile.reshape(shape) for tile in tiles], axis=2)

    def everywhere(self, wanted: range) -> np.ndarray:
        """(wanted, sites × width)."""
        width = self.family.widths[self.name]
        by_site = np.empty((len(wanted), self.family.sites, width))
        for sites in blocks_of(self.family, 24 * width * max(1, wanted.stop), DRIVER_BYTES):
            by_site[:, sites.start : sites.stop] = self.on(sites, wanted).swapaxes(1, 2)
        vectors = by_site.reshape(len(wanted), self.family.sites * width)

        # A function's round-off does no harm while it is small beside the errors for which the points were picked.
        # In a vector, it counts relative to that vector's error.
        errors, scale = np.abs(self.picks.weights.diagonal()), self.picks.scale
        harmless = np.clip(0.1 * errors.min(initial=scale), 1e-13 * scale, REPEATABLE * scale)
        slack = 1e-4 + harmless / errors[wanted]
        if not (np.abs(np.sqrt(np.einsum("mp,mp->m", vectors, vectors)) / self.norms[wanted] - 1) <= slack).all():
            raise ChangedError.of(self.name)
        return vectors
