"""How a moving mesh stops describing a cell: it tangles, or its membrane passes through itself."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from osmoscale.errors import SolveError
from osmoscale.model.geometry.nearness import crossing
from osmoscale.model.mesh import Mesh, place

CREASE = 4  # edges along the membrane, within which a crossing is a sharp fold and no contact
TRAVEL = 0.25  # of a facet's size: how far a node may move until the membrane is looked at again
CONTACT = "the membrane touches itself"  # the equations would let it pass through


class Breakdown(SolveError):
    """Of a mesh whose positions are all finite: no sick worker is behind it."""


def tangle_at(point: np.ndarray, size: float, detail: str) -> Breakdown:
    """`point` is on the reference mesh."""
    return Breakdown(f"the mesh tangled near {_rough_place(point, size)} ({detail})")


def is_contact(cause: str) -> bool:
    return cause.startswith(CONTACT)


def _rough_place(point: np.ndarray, size: float) -> str:
    """To about a thousandth of `size`."""
    return place(point, 1000 * size)


class ContactWatch:
    """Looks whether the membrane passes through itself, whenever it has moved far enough to."""

    def __init__(self, mesh: Mesh) -> None:
        membrane = mesh.boundary
        self._size = mesh.equivalent_radius
        self._membrane = Mesh(membrane.points, membrane.cells[:, : membrane.corners], is_surface=True)
        self._travel = TRAVEL * np.median(membrane.diameters())
        self.forget()

    def forget(self) -> None:
        self._seen = np.full_like(self._membrane.points, np.inf)

    def check(self, positions: np.ndarray, *, is_last: bool) -> None:
        """Raises `Breakdown`. `positions` are those of the membrane's nodes."""
        if not is_last and np.abs(positions - self._seen).max() < self._travel:
            return
        self._seen, cells = positions, self._membrane.cells
        # No facet faces the middle of a star-shaped membrane, and such a one cannot cross itself.
        if (np.linalg.det(positions[cells] - positions.mean(axis=0)) > 0).all():
            return
        if not (found := crossing(Mesh(positions, cells, is_surface=True))):
            return

        first, second = cells[found.facets]
        point = self._membrane.points[np.append(first, second)].mean(axis=0)
        if self._edges_from(first)[second].min() <= CREASE:
            raise tangle_at(point, self._size, "the membrane folds over")
        raise Breakdown(f"{CONTACT} near {_rough_place(point, self._size)}, which the model cannot describe")

    def _edges_from(self, nodes: np.ndarray) -> np.ndarray:
        """For each node of the membrane, the fewest that lead to it."""
        cells, count = self._membrane.cells, len(self._membrane.points)
        links = sparse.csr_array(
            (np.ones(cells.size), (cells.ravel(), np.roll(cells, 1, axis=1).ravel())), (count,) * 2
        )
        return dijkstra(links, directed=False, indices=nodes, unweighted=True, min_only=True)
