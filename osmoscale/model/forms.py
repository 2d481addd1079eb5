"""The forms of a time step: the paper's seven, and one for sliding. `coefficients` has their formulas."""

from enum import StrEnum
from typing import Self

FIELDS = ("concentration", "displacement", "boundary_velocity")  # of a snapshot; each has its own modes


class Form(StrEnum):
    """One integral of a time step. It is equal to the paper's label for its coefficient, its key in files and results.

    Attributes:
        space: The field whose space holds the test functions, and the trial functions of a matrix.
        kind: "symmetric" or "unsymmetric" for a matrix, and "load" for a vector.
        factor: The field whose values the coefficient is linear in, if any. Of the displacement, it takes the rate.
            "laplacian" stands for the reference membrane's Laplacian of Ψ.
    """

    MEMBRANE_MASS = "c1", "boundary_velocity", "symmetric"
    MEMBRANE_STIFFNESS = "c2", "boundary_velocity", "symmetric"
    MASS = "c3", "concentration", "symmetric"
    TRANSPORT = "c4", "concentration", "unsymmetric", "displacement"
    DIFFUSION = "c5", "concentration", "symmetric"
    CURVATURE_LOAD = "c6", "boundary_velocity", "load"
    OSMOTIC_LOAD = "c7", "boundary_velocity", "load", "concentration"
    SLIDING_LOAD = "c8", "boundary_velocity", "load", "laplacian"

    space: str
    kind: str
    factor: str | None

    def __new__(cls, label: str, space: str = "", kind: str = "", factor: str | None = None) -> Self:
        form = str.__new__(cls, label)
        form._value_ = label
        form.space = space
        form.kind = kind
        form.factor = factor
        return form

    @property
    def on_membrane(self) -> bool:
        """Whether it is an integral over the membrane, and not over the cell."""
        return self.space == "boundary_velocity"

    @property
    def is_symmetric(self) -> bool:
        """Whether it gives a symmetric matrix."""
        return self.kind == "symmetric"

    @property
    def is_load(self) -> bool:
        """Whether it gives a vector, and not a matrix."""
        return self.kind == "load"

    @property
    def is_explicit_diffusion(self) -> bool:
        """Whether it is a load that diffuses the membrane's positions explicitly.

        Solves diverge unless such a load is interpolated well, so all windows of a shrunk ROM share it whole.
        """
        return self in (Form.CURVATURE_LOAD, Form.SLIDING_LOAD)

    def components(self, dimension: int) -> int:
        """Return the number of distinct components that its coefficient has, for a cell of that `dimension`."""
        rank = dimension - 1 if self.on_membrane else dimension  # of the domain that it is integrated over
        if self in (Form.MEMBRANE_MASS, Form.MASS):
            return 1
        if self.is_symmetric:
            return rank * (rank + 1) // 2
        if self is Form.CURVATURE_LOAD:
            return rank * dimension
        return dimension
