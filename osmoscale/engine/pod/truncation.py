"""What a node of the POD's tree keeps of its vectors, and what the basis keeps of the root."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from osmoscale.engine.storage import checkpoints
from osmoscale.errors import InputError

RESOLUTION = 1e-7  # of singular values from a Gram matrix, relative to the largest
MAX_VECTORS = 800  # in a node; the eigenproblem grows with the cube
LARGEST_DEFECT = 0.25  # of a mode's row of the Gram matrix, from the identity's
ROUND_OFF = 1e-12  # a generous bound on the relative error of a Gram matrix


@dataclass(frozen=True, eq=False)
class Basis:
    """What `pod` returns.

    Attributes:
        modes: (K, ...), each shaped like a step of the field, and orthonormal in the product. Beyond 1 GiB, they
            are mapped from a nameless file in the session's folder, and take memory only where they are read.
        singular_values: In falling order; usually more than K.
        error_bound: Each squared singular value is too small by at most this.
    """

    modes: np.ndarray
    singular_values: np.ndarray
    error_bound: float


class Gram(NamedTuple):
    """The inner products of some vectors, and a bound on the `round_off` in the matrix's eigenvalues."""

    matrix: np.ndarray
    round_off: float


def round_off_of(vectors: np.ndarray, product: sparse.csr_array) -> float:
    """For a `Gram`. Where the product nearly ignores the vectors, this is large beside their inner products."""
    return ROUND_OFF * float(np.abs(product.data).max(initial=0) * np.vdot(vectors, vectors))


class Kept(NamedTuple):
    """The orthonormal `combinations` (kept, vectors) of some vectors are their modes, times the `singular_values`."""

    combinations: np.ndarray
    singular_values: np.ndarray
    dropped: float  # the largest eigenvalue that was


class Truncation(NamedTuple):
    tolerance: float
    noise: float

    @property
    def cut(self) -> float:
        """D is about cut² σ_1², so this leaves the kept singular values right to about 1e-6."""
        return max(1e-3 * self.tolerance, RESOLUTION / 2, self.noise)

    def kept(self, gram: Gram) -> Kept:
        eigenvalues, eigenvectors = np.linalg.eigh(gram.matrix, UPLO="L")
        if eigenvalues.min(initial=0) < -gram.round_off - ROUND_OFF * eigenvalues.max(initial=0):
            raise InputError(
                "The inner product is indefinite: it gives some combination of the snapshots a negative squared norm. "
                "Pass a positive matrix as the product, such as a mass matrix."
            )
        eigenvalues, eigenvectors = eigenvalues[::-1], eigenvectors[:, ::-1]
        count = np.count_nonzero(eigenvalues > self.cut**2 * np.maximum(eigenvalues[:1], 0))
        combinations = np.ascontiguousarray(eigenvectors[:, :count].T)
        return Kept(combinations, np.sqrt(eigenvalues[:count]), float(eigenvalues[count:].max(initial=0)))

    def size(self, singular_values: np.ndarray, bound: float) -> int:
        """Counted with the upper bounds, so that the rule holds for the whole set; the floors of the cut aside."""
        slack = bound if self.cut == 1e-3 * self.tolerance else 0.0
        return int(np.count_nonzero(singular_values**2 + slack >= (self.tolerance * singular_values[:1]) ** 2))

    def salt(self, product: sparse.csr_array | None) -> str:
        """For the names of checkpoints."""
        arrays = () if product is None else (product.data, product.indices, product.indptr)
        return checkpoints.digest(checkpoints.VERSION, self.cut, *arrays)


def orthonormalising(gram: np.ndarray) -> np.ndarray:
    """The lower triangular matrix that makes the first modes orthonormal, from their Gram matrix.

    It ends before the first mode that is far from orthonormal to those before it: that one is round-off.
    """
    defects = np.abs(np.tril(gram) - np.eye(len(gram))).sum(axis=1)
    kept = int(np.argmax([*(defects > LARGEST_DEFECT), True]))
    factor = linalg.cholesky(gram[:kept, :kept], lower=True)
    return linalg.solve_triangular(factor, np.eye(kept), lower=True)
