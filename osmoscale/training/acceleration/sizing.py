"""The sizes that shrinking may turn down, and what a time step costs with them.

There are ten: the dimensions of the three spaces, the numbers of points of six interpolants, and as "transported" the
number of modes that the transport term acts on. A *setting* has a tolerance for each. In each window, the size is the
least whose truncation error is within that tolerance.
"""

from dataclasses import dataclass, replace
from math import factorial
from typing import Self

import numpy as np

from osmoscale.model.forms import Form
from osmoscale.online.operators import Operators, ReducedForm, Sizes
from osmoscale.online.rom import Rom
from osmoscale.training.acceleration.windows import WindowBuilder, window_steps

# A time step is bound by reading its operators, so the unit of cost is the time that it takes to read one entry.
SOLVE_COST = 25  # of solving a linear system, for each entry of its matrix
POINT_COST = 100  # of evaluating a coefficient at one point

Setting = dict[str, float]


@dataclass(frozen=True, eq=False)
class Sizing:
    """Turns a setting into the sizes of each window, and into the cost of the ROM that has them."""

    builders: list[WindowBuilder]
    shares: np.ndarray  # of all steps, for each window
    dimension: int  # of space
    shared_points: Sizes  # of the forms outside the windows, which keep all of their points

    @classmethod
    def of(cls, large: Rom, builders: list[WindowBuilder]) -> Self:
        """Return the sizing of a large ROM, given a builder for each of its windows."""
        grid = large.problem.grid
        shares = np.array([len(steps) for steps in window_steps(grid)]) / (grid.steps + 1)
        shared_points: Sizes = {form: len(reduced.matrix) for form, reduced in _shared_forms(large.operators).items()}
        return cls(builders, shares, large.problem.mesh.dimension, shared_points)

    @property
    def names(self) -> list[str]:
        """The names of the sizes, which are the keys of a setting."""
        return list(self.builders[0].truncation_errors)

    def sizes(self, setting: Setting) -> list[Sizes]:
        """Return the sizes of each window. The displacement has one basis for all, so the largest need counts."""
        displacement_size = max(
            _least_size(builder.truncation_errors["displacement"], setting["displacement"]) for builder in self.builders
        )
        window_sizes = []
        for builder, share in zip(self.builders, self.shares):
            tightening = (share / self.shares.max()) ** 0.25  # a short window costs little, and may be more exact
            sizes = {
                name: _least_size(builder.truncation_errors[name], tightening * tolerance)
                for name, tolerance in setting.items()
            }
            window_sizes.append(sizes | self.shared_points | {"displacement": displacement_size})
        return window_sizes

    def cost(self, setting: Setting) -> float:
        """Return the cost of a time step, averaged over the windows."""
        costs = [_step_cost(sizes, self.dimension) for sizes in self.sizes(setting)]
        return float(self.shares @ costs)


def shrunk(large: Operators, builders: list[WindowBuilder], window_sizes: list[Sizes]) -> Operators:
    """Return the operators of the shrunk ROM whose windows have these sizes."""
    windows = [builder.window(large, sizes) for builder, sizes in zip(builders, window_sizes)]
    return replace(large, forms=_shared_forms(large), windows=windows).cut(window_sizes)


def _shared_forms(large: Operators) -> dict[Form, ReducedForm]:
    """Return the forms that all windows share as they are: the loads of curvature and sliding."""
    return {form: reduced for form, reduced in large.forms.items() if form.is_explicit_diffusion}


def _least_size(truncation_errors: np.ndarray, tolerance: float) -> int:
    """Return the least size whose truncation error is within `tolerance`. It is 0 only if the large ROM's is."""
    first_within = int(np.argmax(truncation_errors <= tolerance))
    full_size = len(truncation_errors) - 1
    return min(max(1, first_within), full_size)


def _step_cost(sizes: Sizes, d: int) -> float:
    """Return the cost of one time step with these sizes, in `d` dimensions."""
    k_u = sizes["concentration"]
    k_displacement = sizes["displacement"]
    k_w = sizes["boundary_velocity"]

    # The boundary velocity: two symmetric matrices and their solve; then the loads, and the extension.
    osmotic_points = sizes[Form.OSMOTIC_LOAD]
    velocity = ((sizes[Form.MEMBRANE_MASS] + sizes[Form.MEMBRANE_STIFFNESS]) / 2 + SOLVE_COST) * k_w**2
    velocity += (sizes[Form.CURVATURE_LOAD] + osmotic_points + k_displacement) * k_w + osmotic_points * k_u
    velocity += sizes.get(Form.SLIDING_LOAD, 0) * (k_w + d * k_displacement)

    # The concentration: two symmetric matrices and their solve; then transport.
    concentration = ((sizes[Form.MASS] + sizes[Form.DIFFUSION]) / 2 + SOLVE_COST) * k_u**2
    concentration += sizes[Form.TRANSPORT] * (k_u * min(sizes["transported"], k_u) + d * k_displacement)

    # The coefficients, with the tangents at their points.
    membrane_points = sum(sizes.get(form, 0) for form in Form if form.on_membrane)
    cell_points = sum(sizes[form] for form in Form if not form.on_membrane)
    coefficients = membrane_points * (POINT_COST + d * (d - 1) * k_displacement)
    coefficients += cell_points * (POINT_COST + d * d * k_displacement)

    # The exact mass row, a polynomial of degree d in the coordinates of Ψ.
    monomials = (k_displacement + 2) ** d / factorial(d)
    mass_row = monomials * (k_u + 4 * d)
    return velocity + concentration + coefficients + mass_row
