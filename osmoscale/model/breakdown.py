"""How a moving mesh stops describing a cell: it tangles, or its membrane passes through itself."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from osmoscale.errors import SolveError
from osmoscale.model.geometry.nearness import crossing
from osmoscale.model.mesh import Mesh, format_point

CREASE = 4  # edges along the membrane, within which a crossing is a sharp fold and no contact
TRAVEL = 0.25  # how far a node may move until the membrane is looked at again, as a fraction of a facet's size
CONTACT = "the membrane touches itself"  # the equations would let it pass through


class Breakdown(SolveError):
    """The mesh describes no cell any more. Its positions are all finite, so no sick worker is to blame."""


def tangle_at(point: np.ndarray, size: float, detail: str) -> Breakdown:
    """Return the error for a tangle near a `point` of the reference mesh, in a cell of that `size`."""
    return Breakdown(f"the mesh tangled near {_rough_place(point, size)} ({detail})")


def is_contact(cause: str) -> bool:
    """Return whether the message of a failed solve says that the membrane touched itself."""
    return cause.startswith(CONTACT)


def _rough_place(point: np.ndarray, size: float) -> str:
    """Return a `point` as text, to about a thousandth of `size`."""
    return format_point(point, 1000 * size)


class ContactWatch:
    """Looks whether the membrane passes through itself, whenever it has moved far enough to."""

    def __init__(self, mesh: Mesh) -> None:
        membrane = mesh.boundary
        self._size = mesh.equivalent_radius
        self._membrane = Mesh(membrane.points, membrane.cells[:, : membrane.corners], is_membrane=True)
        self._max_travel = TRAVEL * np.median(membrane.diameters())
        self._last_checked = np.full_like(membrane.points, np.inf)  # the positions then

    def forget(self) -> None:
        """Begin a new trajectory, whose first positions are looked at in any case."""
        self._last_checked = np.full_like(self._membrane.points, np.inf)

    def check(self, positions: np.ndarray, *, is_last: bool) -> None:
        """Raise `Breakdown` if the membrane crosses itself with its nodes at `positions` (boundary nodes, d).

        Positions close to the last checked ones are passed over, unless they are the last of a trajectory.
        """
        if not is_last and np.abs(positions - self._last_checked).max() < self._max_travel:
            return
        self._last_checked = positions

        # No facet faces the middle of a star-shaped membrane, and such a one cannot cross itself.
        facets = self._membrane.cells
        if (np.linalg.det(positions[facets] - positions.mean(axis=0)) > 0).all():
            return
        intersection = crossing(Mesh(positions, facets, is_membrane=True))
        if intersection is None:
            return

        first, second = facets[intersection.facets]
        point = self._membrane.points[np.append(first, second)].mean(axis=0)
        if self._edge_distances(first)[second].min() <= CREASE:
            raise tangle_at(point, self._size, "the membrane folds over")
        raise Breakdown(f"{CONTACT} near {_rough_place(point, self._size)}, which the model cannot describe")

    def _edge_distances(self, sources: np.ndarray) -> np.ndarray:
        """Return for each node of the membrane the fewest edges that lead to it from one of the nodes `sources`."""
        facets = self._membrane.cells
        count = len(self._membrane.points)
        starts = facets.ravel()
        ends = np.roll(facets, 1, axis=1).ravel()
        graph = sparse.csr_array((np.ones(facets.size), (starts, ends)), shape=(count, count))
        return dijkstra(graph, directed=False, indices=sources, unweighted=True, min_only=True)
