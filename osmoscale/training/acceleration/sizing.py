"""The sizes that shrinking may turn down, and what they cost.

A setting gives a tolerance for each knob: the three spaces, the windows' interpolants, and the modes
that the transport term acts on. In each window, a knob's size is the least whose prior is within that.
"""

from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from osmoscale.model.forms import Form
from osmoscale.online.operators import Operators, ReducedForm, Sizes
from osmoscale.training.acceleration.windows import WindowBuilder

# In the time that it takes to read one entry of an operator.
SOLVE_COST, POINT_COST = 25, 100

Setting = dict[str, float]


@dataclass(frozen=True, eq=False)
class Sizing:
    builders: list[WindowBuilder]
    shares: np.ndarray  # of the steps, for each window
    dimension: int
    shared_points: Sizes  # of the forms outside the windows, which all stay

    @property
    def names(self) -> list[str]:
        return list(self.builders[0].priors)

    def sizes(self, setting: Setting) -> list[Sizes]:
        stages = []
        for builder, share in zip(self.builders, self.shares):
            # A short window costs little, and may be more exact.
            factor = (share / self.shares.max()) ** 0.25
            sizes = {knob: _least(builder.priors[knob], factor * tolerance) for knob, tolerance in setting.items()}
            stages.append(sizes | self.shared_points)
        psi = max(_least(builder.priors["displacement"], setting["displacement"]) for builder in self.builders)
        return [sizes | {"displacement": psi} for sizes in stages]

    def cost(self, setting: Setting) -> float:
        """Of a mean time step, which is bound by reading the operators."""
        return float(self.shares @ [_cost(sizes, self.dimension) for sizes in self.sizes(setting)])


def shrunk(large: Operators, builders: list[WindowBuilder], stages: list[Sizes]) -> Operators:
    windows = [builder.window(large, sizes) for builder, sizes in zip(builders, stages)]
    return replace(large, forms=shared_forms(large), windows=windows).cut(stages)


def shared_forms(large: Operators) -> dict[Form, ReducedForm]:
    return {form: reduced for form, reduced in large.forms.items() if form.is_explicit_diffusion}


def _least(prior: np.ndarray, tolerance: float) -> int:
    """0 only where the large ROM has that."""
    return min(max(1, int(np.argmax(prior <= tolerance))), len(prior) - 1)


def _cost(sizes: Sizes, d: int) -> float:
    u, psi, w = sizes["concentration"], sizes["displacement"], sizes["boundary_velocity"]
    membrane_points = sum(sizes.get(form, 0) for form in Form if form.on_membrane)
    cell_points = sum(sizes[form] for form in Form if not form.on_membrane)
    osmotic, transport = sizes[Form.OSMOTIC_LOAD], sizes[Form.TRANSPORT]

    boundary = ((sizes[Form.MEMBRANE_MASS] + sizes[Form.MEMBRANE_STIFFNESS]) / 2 + SOLVE_COST) * w**2
    boundary += (sizes[Form.CURVATURE_LOAD] + osmotic + psi) * w + osmotic * u
    boundary += sizes.get(Form.SLIDING_LOAD, 0) * (w + d * psi)
    interior = ((sizes[Form.MASS] + sizes[Form.DIFFUSION]) / 2 + SOLVE_COST) * u**2
    interior += transport * (u * min(sizes["transported"], u) + d * psi)
    points = membrane_points * (POINT_COST + d * (d - 1) * psi) + cell_points * (POINT_COST + d * d * psi)
    return boundary + interior + points + (psi + 2) ** d / factorial(d) * (u + 4 * d)
