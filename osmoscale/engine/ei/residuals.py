"""Sup-norm errors of an interpolant and of its leading parts, quickly and with a proven margin.

The first vectors of the basis are subtracted in double precision. The rest act on a residual that is small by then,
in single precision, which takes half the time. What that can cost is bounded by the standard estimate for
a sum of products (Higham, Accuracy and Stability of Numerical Algorithms, 2002, section 3.1).
The weights of neighbouring time steps are alike, so long runs of vectors are applied through a few combinations.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import gcd
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from osmoscale.engine.ei.basis import StoredBasis
from osmoscale.engine.storage.checkpoints import WIDTH

LANES = 8  # snapshots are padded to a multiple of this, which the matrix kernels want
CACHE_LINE = 64  # bytes
UNIT = 2.0**-24  # the round-off of single precision
LONG = 24  # vectors, and twice as many snapshots, from which combinations may pay
LOSS = 0.2  # of the margin, that they may add to it
GEMM = {np.float32: blas.sgemm, np.float64: blas.dgemm}
IAMAX = {np.float32: blas.isamax, np.float64: blas.idamax}


class Errors(NamedTuple):
    """Both (levels, snapshots). Each true error lies within `margins` of its estimate."""

    estimates: np.ndarray
    margins: np.ndarray

    @property
    def are_noise(self) -> bool:
        """Whether the last level's are lost in their margins, as when an interpolant is exact."""
        return bool(self.estimates[-1].max() < 2 * self.margins[-1].max())


@dataclass(frozen=True, eq=False)
class Gauge:
    """Measures the leading parts of `basis` with the sizes `levels`, of which the last is the whole.

    The first `head` vectors are used in double precision. A `resident` basis is read once.
    """

    basis: StoredBasis
    levels: Sequence[int]
    head: int
    resident: bool = False

    def errors(self, parts: list[np.ndarray], floors: np.ndarray | None = None) -> Errors:
        """For the rows of all `parts` (n, size).

        `floors` are errors that some snapshot is known to reach at each level. Below them, or below another
        row's, only the last level's estimates are complete; the others may be too low.
        """
        count = sum(map(len, parts))
        weights = np.zeros((count + -count % LANES, len(self.basis.points)), order="F")
        np.concatenate([self.basis.weights(part) for part in parts], out=weights[:count])
        double, narrow = _aligned(len(weights), float), _aligned(len(weights), np.float32)
        factors, margins = self._factors(weights)
        slack = margins.max(axis=1)
        bars = np.zeros(len(self.levels)) if floors is None else (floors - slack) * (1 - 2 * self._relative)
        estimates = np.zeros_like(margins)
        if self.levels[0] == 0:  # measured exactly, since many snapshots may share the largest value
            margins[0] = 0
        for columns, head, tail in self._blocks():
            residual = (narrow if self._is_single else double)[:, : head.shape[1]]
            np.concatenate([part[:, columns] for part in parts], out=residual[:count])
            for (first, last, level), (left, *right) in zip(self._stretches, factors):
                if first >= self.head and last > first:
                    if residual.dtype != np.float32:
                        narrow[:, : head.shape[1]] = residual
                        residual = narrow[:, : head.shape[1]]
                    vectors = tail[first - self.head : last - self.head]
                    _subtract(residual, left, right[0] @ vectors if right else vectors)
                elif last > first:
                    _subtract(residual, left, head[first:last])
                if level == len(self.levels) - 1:
                    np.maximum(estimates[level], _row_peaks(np.abs(residual, out=residual)), out=estimates[level])
                elif level is not None and (peak := _peak(residual)) >= bars[level]:
                    exact = residual if last else np.concatenate([part[:, columns] for part in parts])
                    found = estimates[level, : len(exact)]
                    np.maximum(found, _row_peaks(np.abs(exact)), out=found)
                    bars[level] = max(bars[level], peak - 2 * slack[level] - 2 * self._relative * peak)
        margins += self._relative * estimates * (margins > 0)
        return Errors(estimates[:, :count], margins[:, :count])

    def in_double(self) -> "Gauge":
        return replace(self, head=len(self.basis.points), resident=False)

    def _factors(self, weights: np.ndarray) -> tuple[list[list[np.ndarray]], np.ndarray]:
        """Each stretch's weights as one or two factors, and the margins at the levels.

        A stretch of k vectors adds up k products and the residual so far.
        Both are at most the remaining weights in size, since no vector exceeds 1; but for the
        final error, which `_relative` allows for. Rounding the operands counts as three more terms.
        """
        remaining = np.cumsum(np.abs(weights[:, ::-1]), axis=1)[:, ::-1]
        margins, total = np.zeros((len(self.levels), len(weights))), np.zeros(len(weights))
        if self._is_single:
            total += UNIT * remaining[:, 0] + np.finfo(np.float32).tiny
        factors = []
        for first, last, level in self._stretches:
            factors.append([weights[:, first:last]])
            if first >= self.head and last > first:
                total = total + 2 * UNIT * (last - first + 3) * remaining[:, first] + np.finfo(np.float32).tiny
                factors[-1], loss = _compressed(weights[:, first:last], LOSS * total.max())
                total += loss
            if level is not None:
                margins[level] = total
        return factors, margins

    @property
    def _relative(self) -> float:
        return 2 * UNIT * (len(self.basis.points) + 3 * len(self._stretches))

    @property
    def _is_single(self) -> bool:
        return self.head == 0 and len(self.basis.points) > 0

    @cached_property
    def _stretches(self) -> list[tuple[int, int, int | None]]:
        """The vectors from one stop to the next, and the level to measure then. Short first ones keep margins small."""
        count = len(self.basis.points)
        stops = sorted({*self.levels, *(stop for stop in (self.head, self.head + 8) if 0 < stop < count)})
        level_at = {size: level for level, size in enumerate(self.levels)}
        return [(first, last, level_at.get(last)) for first, last in pairwise([0, *stops])]

    def _blocks(self) -> Iterable[tuple[slice, np.ndarray, np.ndarray]]:
        return self._kept if self.resident else self._read()

    @cached_property
    def _kept(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        return [(columns, head.copy(), tail) for columns, head, tail in self._read()]

    def _read(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        for columns, block in self.basis.vectors.blocks():
            yield columns, block[: self.head], block[self.head :].astype(np.float32)


def _compressed(weights: np.ndarray, allowed: float) -> tuple[list[np.ndarray], np.ndarray]:
    """Single-precision factors of `weights`, two if that saves work; and by how much they may change each residual."""
    count, length = weights.shape
    if min(count / 2, length) >= LONG and np.isfinite(allowed):
        most = int(0.7 * count * length / (count + length))
        directions, _ = np.linalg.qr(weights.T @ (weights @ np.random.default_rng(0).standard_normal((length, most))))
        for rank in range(8, most + 1, 4):
            left, right = weights @ directions[:, :rank], directions[:, :rank].T
            loss = np.abs(weights - left @ right).sum(axis=1)
            loss += 2 * UNIT * (length + rank + 3) * (np.abs(left) @ np.abs(right).sum(axis=1))
            if loss.max() <= allowed:
                return [np.asfortranarray(left, np.float32), right.astype(np.float32)], loss
    return [np.asfortranarray(weights, np.float32)], np.zeros(count)


def _aligned(rows: int, dtype: type) -> np.ndarray:
    """Zeros for a block of residuals, with each column at the start of a cache line."""
    flat: np.ndarray = np.zeros(rows * WIDTH + CACHE_LINE // np.dtype(dtype).itemsize, dtype)
    start = -flat.ctypes.data % CACHE_LINE // flat.itemsize
    return flat[start : start + rows * WIDTH].reshape(WIDTH, rows).T


def _subtract(residual: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> None:
    GEMM[residual.dtype.type](-1.0, weights, vectors.T, 1.0, residual, trans_b=True, overwrite_c=True)


def _peak(residual: np.ndarray) -> float:
    flat = residual.ravel(order="F")
    return abs(float(flat[IAMAX[flat.dtype.type](flat)]))


def _row_peaks(sizes: np.ndarray) -> np.ndarray:
    """Folded first, because NumPy is slow to reduce along short rows."""
    folded = sizes.T.reshape(-1, len(sizes) * gcd(32, sizes.shape[1])).max(axis=0)
    return folded.reshape(-1, len(sizes)).max(axis=0)
