"""An interpolation basis on some sites, computed from the picked snapshots. It is never needed on all at once.

The picked snapshots' values are F = W Q, with the triangular `weights` W of the picks. So the basis is Q = W⁻¹ F,
wherever F is evaluated, and is never checkpointed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.linalg import solve_triangular

from osmoscale.engine.ei.functions import Family, Part, read_inputs
from osmoscale.engine.ei.greedy import Picks
from osmoscale.engine.storage.trajectory import Selection
from osmoscale.errors import InputError

MAX_TILES = 256  # of a block; larger ones would gain little, and leave workers without one
DRIVER_BYTES = 2**29  # for a block of a basis that a user asks for
REPEATABLE = 1e-5  # of its largest value: how far a function may differ between two calls, as in single precision
ROUND_OFF = 1e-13  # of its largest value: a difference that is harmless however tight the interpolant is
NORM_SLACK = 1e-4  # relative: how far a vector's norm may be from the checked one, beside the function's round-off


class ChangedError(InputError):
    """A function, or its snapshots, is not what a greedy saw."""

    @classmethod
    def of(cls, name: str) -> "ChangedError":
        """Return the error for the function `name`, with its message for the user."""
        return cls(
            f"The function {name!r} gives other values for a snapshot than it gave before. "
            "Its values must depend on that step alone, and the snapshots must stay as they are."
        )


def blocks_of(family: Family, site_bytes: float, max_bytes: float, stride: int = 1) -> list[range]:
    """Cut the family's sites, or every `stride`th, into about equal blocks of whole tiles.

    At `site_bytes` for each site, a block takes at most `max_bytes`, unless it is a single tile.
    """
    sites = range(0, family.sites, stride)
    tiles = ceil(len(sites) / family.tile)
    max_tiles = max(1, min(MAX_TILES, int(max_bytes / site_bytes / family.tile)))
    blocks = ceil(tiles / max_tiles)
    block_length = family.tile * ceil(tiles / blocks)
    return [sites[start : start + block_length] for start in range(0, len(sites), block_length)]


def tiles_of(family: Family, sites: range) -> Iterator[range]:
    """Yield the sites of each tile of a block."""
    for start in range(0, len(sites), family.tile):
        yield sites[start : start + family.tile]


def basis_tiles(
    selection: Selection,
    family: Family,
    sites: range,
    part: Part,
    picks_by_name: Mapping[str, Picks],
    start: int = 0,
) -> dict[str, list[np.ndarray]]:
    """Compute each function's basis vectors from the number `start` on, on each tile of the `part` at `sites`.

    A tile's array is (M - `start`, width × its sites).

    Raises:
        ChangedError: At a picked point among the sites, a function is not what its greedy saw.
    """
    all_inputs = read_inputs(selection, [(part, picks.snapshots) for picks in picks_by_name.values()])
    tiles: dict[str, list[np.ndarray]] = {name: [] for name in picks_by_name}
    for (name, picks), inputs in zip(picks_by_name.items(), all_inputs):
        combinations = solve_triangular(picks.weights, np.eye(picks.size), lower=True)[start:]
        site, entry = np.divmod(picks.points, family.widths[name])
        for number, tile in enumerate(tiles_of(family, sites)):
            values = part.values(inputs, number, [name])[0].reshape(-1, picks.size)  # Fᵀ

            # The picked points that lie on this tile, and their rows of the values.
            place, remainder = np.divmod(site - tile.start, tile.step)
            is_on_tile = (remainder == 0) & (place >= 0) & (place < len(tile))
            rows = entry[is_on_tile] * len(tile) + place[is_on_tile]

            as_picked = picks.matrix[is_on_tile] @ picks.weights.T
            change = np.abs(values[rows] - as_picked).max(initial=0)
            if not change <= REPEATABLE * picks.scale:  # which refuses NaN too
                raise ChangedError.of(name)

            vectors = combinations @ values.T
            vectors[:, rows] = picks.matrix[is_on_tile, start:].T  # without round-off
            tiles[name].append(vectors)
    return tiles


@dataclass(frozen=True, eq=False)
class InterpolationBasis:
    """The basis of the function `name`, held as what it takes to compute it."""

    selection: Selection
    family: Family
    name: str
    picks: Picks
    norms: np.ndarray  # (M,): the vectors' Euclidean norms in the last check, by which a change shows

    def on(self, sites: range, wanted: range) -> np.ndarray:
        """Compute the vectors with the numbers `wanted` at consecutive `sites`, as (wanted, width, sites)."""
        width = self.family.widths[self.name]
        if not wanted:
            return np.empty((0, width, len(sites)))

        part = self.family.part(np.arange(sites.start, sites.stop))
        picks = {self.name: self.picks.first(wanted.stop)}
        tiles = basis_tiles(self.selection, self.family, sites, part, picks, wanted.start)[self.name]
        return np.concatenate([tile.reshape(len(wanted), width, -1) for tile in tiles], axis=2)

    def everywhere(self, wanted: range) -> np.ndarray:
        """Compute the vectors with the numbers `wanted` at all points, as (wanted, sites × width)."""
        width = self.family.widths[self.name]
        site_bytes = 3 * 8 * width * max(1, wanted.stop)  # the inputs, the tiles, and those joined
        by_site = np.empty((len(wanted), self.family.sites, width))
        for sites in blocks_of(self.family, site_bytes, DRIVER_BYTES):
            by_site[:, sites.start : sites.stop] = self.on(sites, wanted).swapaxes(1, 2)

        vectors = by_site.reshape(len(wanted), self.family.sites * width)
        self._verify_norms(vectors, wanted)
        return vectors

    def _verify_norms(self, vectors: np.ndarray, wanted: range) -> None:
        """Raise `ChangedError` unless the `vectors` with the numbers `wanted` have the norms that were checked."""
        # A function's round-off does no harm while it is small beside the errors for which the points were picked.
        # In a vector, it counts relative to that vector's error.
        errors = np.abs(self.picks.weights.diagonal())
        scale = self.picks.scale
        harmless = np.clip(0.1 * errors.min(initial=scale), ROUND_OFF * scale, REPEATABLE * scale)
        slack = NORM_SLACK + harmless / errors[wanted]

        norms = np.sqrt(np.einsum("mp,mp->m", vectors, vectors))
        if not (np.abs(norms / self.norms[wanted] - 1) <= slack).all():
            raise ChangedError.of(self.name)
