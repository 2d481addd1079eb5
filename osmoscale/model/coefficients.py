"""The coefficients of the forms on the reference domain, for training and online alike, in NumPy or JAX.

Tensor axes come first and any further axes (points, time steps, parameters) ride along. Each
coefficient is a method that is named after its form, and gives a list of its distinct components;
`SYMMETRIC` orders those of a symmetric tensor.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from osmoscale.host.namespaces import namespace

Components = list[np.ndarray]

SYMMETRIC = {n: [(i, j) for i in range(n) for j in range(i, n)] for n in (1, 2, 3)}


def dot(a: Sequence[np.ndarray] | np.ndarray, b: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Of one to three components. Written out, since a reduced step would spend more time on a loop."""
    if len(a) == 1:
        return a[0] * b[0]
    if len(a) == 2:
        return a[0] * b[0] + a[1] * b[1]
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(*vectors: Any) -> Components:
    """The vector n with n · v = det(v, *vectors), for d - 1 vectors in d = 2 or 3 dimensions."""
    if len(vectors) == 1:
        return [vectors[0][1], -vectors[0][0]]
    a, b = vectors
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def determinant(columns: np.ndarray) -> np.ndarray:
    """det F from `columns[j][i]` = F_ij."""
    return dot(columns[0], cross(*columns[1:]))


class CellDeformation:
    """The deformation at points in the cell, from `tangents[j, i]` = ∂Ψ_i/∂x_j."""

    def __init__(self, tangents: np.ndarray) -> None:
        t = tangents
        if len(t) == 2:
            self.adjugate = [cross(t[1]), [-t[0, 1], t[0, 0]]]
        else:
            self.adjugate = [cross(t[1], t[2]), cross(t[2], t[0]), cross(t[0], t[1])]
        self.jacobian = dot(self.adjugate[0], t[0])

    def mass(self) -> Components:
        """J."""
        return [self.jacobian]

    def transport(self, velocity: np.ndarray, points: slice = slice(None)) -> Components:
        """J F⁻¹ w, at the `points` where `velocity` is given."""
        return [dot([entry[points] for entry in row], velocity) for row in self.adjugate]

    def diffusion(self, points: slice = slice(None), floor: np.ndarray | None = None) -> Components:
        """J F⁻¹ F⁻ᵀ, which divides by J, or by `floor` if that is more."""
        rows, jacobian = [[entry[points] for entry in row] for row in self.adjugate], self.jacobian[points]
        scale = 1 / (jacobian if floor is None else namespace(jacobian).maximum(jacobian, floor))
        return [dot(rows[i], rows[j]) * scale for i, j in SYMMETRIC[len(rows)]]


class MembraneDeformation:
    """The deformation at points on the boundary, from `tangents[j, i]` = ∂Ψ_i/∂τ_j.

    The τ_j are d - 1 orthonormal tangents of the reference boundary, and g is the metric in them.
    """

    def __init__(self, tangents: np.ndarray) -> None:
        self.tangents = t = [tangents[j] for j in range(len(tangents))]
        self.normal = cross(*t)  # of length J_Γ
        self.jacobian = namespace(tangents).sqrt(dot(self.normal, self.normal))
        scale = 1 / self.jacobian
        if len(t) == 1:
            self.inverse_metric = [[scale]]
        else:
            mixed = -dot(t[0], t[1]) * scale
            self.inverse_metric = [[dot(t[1], t[1]) * scale, mixed], [mixed, dot(t[0], t[0]) * scale]]

    def membrane_mass(self) -> Components:
        """J_Γ."""
        return [self.jacobian]

    def membrane_stiffness(self) -> Components:
        """J_Γ g⁻¹."""
        return [self.inverse_metric[i][j] for i, j in SYMMETRIC[len(self.tangents)]]

    def curvature_load(self) -> Components:
        """J_Γ g⁻¹ ∂Ψ/∂τ, ordered as `tangents` is."""
        return [part for row in self.inverse_metric for part in dot(row, self.tangents)]

    def osmotic_load(self, excess: np.ndarray, points: slice = slice(None)) -> Components:
        """J_Γ (u - u_ext) n with the unit normal n, at the `points` where `excess` = u - u_ext is given."""
        return [excess * part[points] for part in self.normal]

    def sliding_load(self, laplacian: np.ndarray, points: slice = slice(None)) -> Components:
        """J_Γ P ΔΨ / tr g, with the projection P on the membrane, at the `points` where ΔΨ is given."""
        normal = [part[points] for part in self.normal]
        jacobian = self.jacobian[points]
        scale = jacobian / sum(dot(tangent[:, points], tangent[:, points]) for tangent in self.tangents)
        across = dot(normal, laplacian) / jacobian**2
        return [scale * (whole - across * part) for whole, part in zip(laplacian, normal)]
