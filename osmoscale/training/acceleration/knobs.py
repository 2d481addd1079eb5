"""The sizes that shrinking may turn down: what each one costs, and a first idea of the error that it leaves.

A setting gives a size for each knob: the three spaces, the interpolants but c6, the concentration's
basis in each time window, and the modes that the transport term acts on.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import ceil, factorial
from typing import Any, Self

import numpy as np

from osmoscale.online import indicator
from osmoscale.online.operators import FIELDS, Operators, Sizes, Window
from osmoscale.online.stepping import Trajectories

WINDOW_STARTS = (0, 0.03, 0.08, 0.18, 0.35, 0.6)  # in parts of the time: diffusion makes the start the richest
STATES = 16  # of a window and a solve, that its basis is made from
# In the time that it takes to read one entry of an operator.
SOLVE_COST, POINT_COST, FILE_COST = 45, 150, 0.01

Setting = dict[str, Any]  # sizes; an array in place of one gives an array of costs


@dataclass(frozen=True, eq=False)
class Knobs:
    """`priors[knob][size]` falls with the size, and is taken to be proportional to the knob's part in the error."""

    windows: list[Window]
    steps: np.ndarray  # of each window
    priors: dict[str, np.ndarray]
    dimension: int
    c6: int

    @classmethod
    def of(cls, operators: Operators, steps: int, solves: Iterable[tuple[Trajectories, float]]) -> Self:
        """From batches of sound solves, each with the slack that its errors have."""
        starts = sorted({0} | {ceil(part * steps) + 1 for part in WINDOW_STARTS[1:]} - {steps + 1})
        ends = [*starts[1:], steps + 1]
        # A window also holds the state before its start, which it takes over.
        picks = [np.unique(np.linspace(max(0, a - 1), b - 1, STATES).round().astype(int)) for a, b in zip(starts, ends)]
        us: list[list[np.ndarray]] = [[] for _ in starts]
        displacements = []
        for solved, slack in solves:
            of_u, of_psi = (slack * norm[..., None] for norm in indicator.norms(operators, solved))
            for states, pick in zip(us, picks):
                states += list(solved.concentration[:, pick] / of_u[:, pick])
                displacements += list(solved.displacement[:, pick] / of_psi[:, pick])

        vectors = [np.vstack(states) for states in us]
        windows = [Window.spanning(each, start) for each, start in zip(vectors, starts)]
        by_window = [_tails(each @ window.basis.T) for each, window in zip(vectors, windows)]
        priors = {f"window {index}": tails for index, tails in enumerate(by_window)}
        priors["transported"] = np.max([tails[: min(map(len, by_window))] for tails in by_window], axis=0)
        priors["concentration"], priors["displacement"] = _tails(np.vstack(vectors)), _tails(np.vstack(displacements))
        priors["boundary_velocity"] = np.append(operators.spaces["boundary_velocity"].significance, 0)
        for name, form in operators.forms.items():
            logarithms = np.log(np.minimum.accumulate([1, *form.errors]).clip(1e-300))
            priors[name] = np.exp(np.interp(np.arange(len(form.matrix) + 1), [0, *form.sizes], logarithms))
            priors[name][-1] = 0  # errors are against the large ROM
        del priors["c6"]
        return cls(
            windows, np.subtract(ends, starts), priors, operators.monomials.shape[1], len(operators.forms["c6"].matrix)
        )

    def size(self, knob: str, tolerance: float) -> int:
        """The least whose prior is within `tolerance`; 0 only where the large ROM has that."""
        prior = self.priors[knob]
        return min(max(1, int(np.argmax(prior <= tolerance))), len(prior) - 1)

    def sizes(self, setting: Setting) -> Sizes:
        spaces = {name: setting[name] for name in FIELDS}
        points = {name: size for name, size in setting.items() if name[1].isdigit()} | {"c6": self.c6}
        windows = [setting[f"window {index}"] for index in range(len(self.windows))]
        return Sizes(spaces, points, windows, [setting["transported"]] * len(windows))

    def cost(self, setting: Setting) -> Any:
        """Of a mean time step, which is bound by reading the operators."""
        sizes, d = self.sizes(setting), self.dimension
        common, psi, w = (sizes.spaces[name] for name in FIELDS)
        c1, c2, c3, c4, c5, c6, c7 = (sizes.points[f"c{number}"] for number in range(1, 8))
        cost = ((c1 + c2) / 2 + SOLVE_COST) * w**2 + (c6 + c7 + psi) * w + FILE_COST * (c3 + c4 + c5) * common**2
        cost = cost + (c1 + c2 + c3 + c4 + c5 + c6 + c7) * (POINT_COST + d * d * psi)
        for u, transported, share in zip(sizes.windows, sizes.transported, self.steps / self.steps.sum()):
            forms = ((c3 + c5) / 2 + SOLVE_COST) * u**2 + c4 * u * np.minimum(transported, u)
            cost = cost + share * (forms + (psi + 2) ** d / factorial(d) * (u + 4 * d))
        return cost


def shrunk(operators: Operators, windows: list[Window], sizes: Sizes) -> Operators:
    """Tensors are kept in single precision, which halves the file. A solve computes in double precision."""
    cut = replace(operators, windows=windows).cut(sizes)
    forms = {name: replace(form, tensor=form.tensor.astype(np.float32)) for name, form in cut.forms.items()}
    return replace(cut, forms=forms)


def _tails(coordinates: np.ndarray) -> np.ndarray:
    """For each size from 0 to K, the largest norm that it leaves out of the vectors (n, K)."""
    return np.append(np.sqrt(np.cumsum(coordinates[:, ::-1] ** 2, axis=1).max(axis=0))[::-1], 0)
