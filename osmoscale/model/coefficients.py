"""The coefficients of the forms on the reference domain, offline and online alike, in NumPy or JAX.

Ψ is the ALE map, F = ∇Ψ and J = det F. Tensor axes come first, and any further axes (points, time steps, parameters)
ride along. Each coefficient is a method that is named after its `Form`, and gives a list of its distinct components;
`SYMMETRIC` orders those of a symmetric tensor.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osmoscale.host.namespaces import namespace

Components = list[np.ndarray]

# The (row, column) of each distinct entry of a symmetric n × n matrix: its upper triangle, by rows.
SYMMETRIC = {n: [(i, j) for i in range(n) for j in range(i, n)] for n in (1, 2, 3)}


def dot(a: Sequence[np.ndarray] | np.ndarray, b: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Return a · b, for vectors of one to three components."""
    # Written out, since a reduced step would spend more time on a loop.
    if len(a) == 1:
        return a[0] * b[0]
    if len(a) == 2:
        return a[0] * b[0] + a[1] * b[1]
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(*vectors: Any) -> Components:
    """Return the vector n with n · v = det(v, *vectors), for d - 1 vectors in d = 2 or 3 dimensions."""
    if len(vectors) == 1:
        (a,) = vectors
        return [a[1], -a[0]]
    a, b = vectors
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def determinant(columns: np.ndarray) -> np.ndarray:
    """Return det F, from `columns[j][i]` = F_ij."""
    return dot(columns[0], cross(*columns[1:]))


class CellDeformation:
    """The deformation at points in the cell, from `tangents[j, i]` = ∂Ψ_i/∂x_j.

    Attributes:
        adjugate: The rows of J F⁻¹.
        jacobian: J.
    """

    def __init__(self, tangents: np.ndarray) -> None:
        t = tangents
        if len(t) == 2:
            self.adjugate = [cross(t[1]), [-t[0, 1], t[0, 0]]]
        else:
            self.adjugate = [cross(t[1], t[2]), cross(t[2], t[0]), cross(t[0], t[1])]
        self.jacobian = dot(self.adjugate[0], t[0])

    def mass(self) -> Components:
        """Return c3 = J."""
        return [self.jacobian]

    def transport(self, velocity: np.ndarray, points: slice = slice(None)) -> Components:
        """Return c4 = J F⁻¹ w, at the `points` where the mesh's `velocity` w is given."""
        return [dot([entry[points] for entry in row], velocity) for row in self.adjugate]

    def diffusion(self, points: slice = slice(None), floor: np.ndarray | None = None) -> Components:
        """Return c5 = J F⁻¹ F⁻ᵀ at some `points`. That divides by J, or by `floor` where that is more."""
        rows = [[entry[points] for entry in row] for row in self.adjugate]
        jacobian = self.jacobian[points]
        if floor is not None:
            jacobian = namespace(jacobian).maximum(jacobian, floor)
        scale = 1 / jacobian
        return [dot(rows[i], rows[j]) * scale for i, j in SYMMETRIC[len(rows)]]


class MembraneDeformation:
    """The deformation at points on the membrane, from `tangents[j, i]` = ∂Ψ_i/∂τ_j.

    The τ_j are d - 1 orthonormal tangents of the reference membrane, and g is the metric in them.

    Attributes:
        normal: J_Γ n, with the outward unit normal n.
        jacobian: J_Γ = √det g.
        inverse_metric: The rows of J_Γ g⁻¹.
    """

    def __init__(self, tangents: np.ndarray) -> None:
        t = [tangents[j] for j in range(len(tangents))]
        self.tangents = t
        self.normal = cross(*t)
        self.jacobian = namespace(tangents).sqrt(dot(self.normal, self.normal))

        scale = 1 / self.jacobian
        if len(t) == 1:
            self.inverse_metric = [[scale]]
        else:
            mixed = -dot(t[0], t[1]) * scale
            self.inverse_metric = [[dot(t[1], t[1]) * scale, mixed], [mixed, dot(t[0], t[0]) * scale]]

    def membrane_mass(self) -> Components:
        """Return c1 = J_Γ."""
        return [self.jacobian]

    def membrane_stiffness(self) -> Components:
        """Return c2 = J_Γ g⁻¹."""
        return [self.inverse_metric[i][j] for i, j in SYMMETRIC[len(self.tangents)]]

    def curvature_load(self) -> Components:
        """Return c6 = J_Γ g⁻¹ ∂Ψ/∂τ, ordered as `tangents` is."""
        return [component for row in self.inverse_metric for component in dot(row, self.tangents)]

    def osmotic_load(self, excess: np.ndarray, points: slice = slice(None)) -> Components:
        """Return c7 = J_Γ (u - u_ext) n, at the `points` where `excess` = u - u_ext is given."""
        return [excess * component[points] for component in self.normal]

    def sliding_load(self, laplacian: np.ndarray, points: slice = slice(None)) -> Components:
        """Return c8 = J_Γ P ΔΨ / tr g, at the `points` where `laplacian` = ΔΨ is given. P projects on the membrane."""
        normal = [component[points] for component in self.normal]
        jacobian = self.jacobian[points]
        metric_trace = sum(dot(tangent[:, points], tangent[:, points]) for tangent in self.tangents)
        scale = jacobian / metric_trace
        across = dot(normal, laplacian) / jacobian**2  # so that P ΔΨ = ΔΨ - across × normal
        return [scale * (laplacian_i - across * normal_i) for laplacian_i, normal_i in zip(laplacian, normal)]
