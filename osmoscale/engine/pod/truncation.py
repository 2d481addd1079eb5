"""What a node of the POD's tree keeps of its vectors, and what the basis keeps of the root."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from osmoscale.engine.storage import checkpoints
from osmoscale.errors import InputError

RESOLUTION = 1e-7  # of singular values from a Gram matrix, relative to the largest
CUT_SHARE = 1e-3  # of the tolerance: where a node cuts its singular values
MAX_VECTORS = 800  # in a node; the eigenproblem's cost grows with the cube
ROUND_OFF = 1e-12  # a generous bound on the relative error of a Gram matrix
MAX_DEFECT = 0.25  # how far a mode's row of the Gram matrix may be from the identity's, in the 1-norm
ORTHONORMALISATIONS = 2  # of the final modes; the second mends the round-off of the first


@dataclass(frozen=True, eq=False)
class Basis:
    """The modes and singular values of a field, as `pod` returns them.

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
    """The inner products of some vectors with each other."""

    matrix: np.ndarray  # (vectors, vectors)
    round_off: float  # a bound on the error that a product other than the identity brings into the eigenvalues


def round_off_of(vectors: np.ndarray, product: sparse.csr_array) -> float:
    """Return the `round_off` of the vectors' `Gram` matrix in this inner product.

    Where the product nearly ignores the vectors, it is large beside their inner products.
    """
    return ROUND_OFF * float(np.abs(product.data).max(initial=0) * np.vdot(vectors, vectors))


class Eigenpairs(NamedTuple):
    """What a node keeps of its Gram matrix. `combinations` @ vectors are the scaled modes."""

    combinations: np.ndarray  # (kept, vectors): the leading eigenvectors, which are orthonormal
    singular_values: np.ndarray  # (kept,): the roots of their eigenvalues
    dropped: float  # the largest eigenvalue that is not kept


class Truncation(NamedTuple):
    """The rules by which singular values are cut. Both members are relative to the largest one."""

    tolerance: float  # of the final basis
    noise: float  # of the snapshots; nothing below it is kept

    @property
    def cut(self) -> float:
        """The relative singular value below which a node drops its modes.

        The error bound D is about cut² σ_1², so this leaves the basis's singular values right to about 1e-6.
        """
        return max(CUT_SHARE * self.tolerance, RESOLUTION / 2, self.noise)

    def leading_eigenpairs(self, gram: Gram) -> Eigenpairs:
        """Solve a node's eigenproblem, and keep what lies above the `cut`."""
        eigenvalues, eigenvectors = np.linalg.eigh(gram.matrix, UPLO="L")
        underflow = np.finfo(float).tiny  # of a field that decays to nothing
        round_off = gram.round_off + ROUND_OFF * eigenvalues.max(initial=0) + underflow
        if eigenvalues.min(initial=0) < -round_off:
            raise InputError(
                "The inner product is indefinite: it gives some combination of the snapshots a negative squared norm. "
                "Pass a positive matrix as the product, such as a mass matrix."
            )

        eigenvalues = eigenvalues[::-1]
        eigenvectors = eigenvectors[:, ::-1]
        largest = np.maximum(eigenvalues[:1], 0)  # a slice, since a node may have no vectors
        count = np.count_nonzero(eigenvalues > self.cut**2 * largest)
        return Eigenpairs(
            combinations=np.ascontiguousarray(eigenvectors[:, :count].T),
            singular_values=np.sqrt(eigenvalues[:count]),
            dropped=float(eigenvalues[count:].max(initial=0)),
        )

    def basis_size(self, singular_values: np.ndarray, error_bound: float) -> int:
        """Count the root's singular values that reach the tolerance.

        They are counted as σ² + D, so that the rule holds for the whole set of snapshots. D is left out if the
        resolution or the noise has set the `cut`, since it need not be small beside the tolerance then.
        """
        slack = error_bound if self.cut == CUT_SHARE * self.tolerance else 0.0
        threshold = self.tolerance * singular_values[:1]
        return int(np.count_nonzero(singular_values**2 + slack >= threshold**2))

    def salt(self, product: sparse.csr_array | None) -> str:
        """Return a digest of all that a node depends on beside its vectors, for the names of checkpoints."""
        arrays = () if product is None else (product.data, product.indices, product.indptr)
        return checkpoints.digest(checkpoints.VERSION, self.cut, *arrays)


def orthonormalising(gram: np.ndarray) -> np.ndarray:
    """Return the matrix L⁻¹ (kept, kept) that makes the first modes orthonormal, from their Gram matrix L Lᵀ.

    It ends before the first mode that is far from orthonormal to those before it: that one is round-off.
    """
    defects = np.abs(np.tril(gram) - np.eye(len(gram))).sum(axis=1)
    defective = np.flatnonzero(defects > MAX_DEFECT)
    kept = int(defective[0]) if len(defective) else len(gram)

    factor = linalg.cholesky(gram[:kept, :kept], lower=True)
    return linalg.solve_triangular(factor, np.eye(kept), lower=True)
