"""A DOLFINx mesh that moves, addressed in the node order of the input mesh."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from osmoscale.model.mesh import EDGES, Mesh
from osmoscale.model.quadrature import CELL_TYPES, quadrature_degree


class Share:
    """Some nodes, of which each rank owns a part. Every rank has the whole of each field, in the input's order.

    Attributes:
        own: This rank's nodes.
        all: Those of all ranks, in the order in which PETSc numbers them.
    """

    def __init__(self, ranks: Any, own: np.ndarray) -> None:
        parts = ranks.allgather(own)
        self.ranks, self.own, self.all = ranks, own, np.concatenate(parts)
        self._counts = np.array([len(part) for part in parts])

    def fill(self, field: np.ndarray, own_values: np.ndarray) -> np.ndarray:
        """Put what each rank has for its own nodes into `field` (nodes, ...), and return that."""
        columns = field.reshape(len(field), -1).T
        gathered = np.empty((len(self.all), len(columns)))
        self.ranks.Allgatherv(np.ascontiguousarray(own_values), (gathered, self._counts * len(columns)))
        for column, values in zip(columns, gathered.T):  # several times quicker than by rows
            column[self.all] = values
        return field


class Domain:
    """Scalar and vector Lagrange spaces on a mesh, which DOLFINx partitions among the `ranks`.

    Attributes:
        nodes: The input's node for each of this rank's degrees of freedom. Those that it owns come first.
        cells: The input's cell for each of this rank's.
    """

    def __init__(self, source: Mesh, ranks: Any) -> None:
        cell, self.dimension = CELL_TYPES[source.corners], source.dimension
        order = list(range(source.corners))
        if source.degree == 2:
            edges = basix.topology(basix.CellType[cell])[1]
            order += [source.corners + EDGES[source.corners].index(tuple(edge)) for edge in edges]
        cells = np.ascontiguousarray(source.cells[:, order])
        vector = basix.ufl.element("Lagrange", cell, source.degree, shape=(self.dimension,))
        handed_in = slice(None if ranks.rank == 0 else 0)
        self.mesh = mesh.create_mesh(ranks, cells[handed_in], ufl.Mesh(vector), source.points[handed_in])
        self.scalars = fem.functionspace(self.mesh, ("Lagrange", source.degree))
        self.vectors = fem.functionspace(self.mesh, vector)
        if not np.array_equal(self.scalars.dofmap.list, self.vectors.dofmap.list):
            raise RuntimeError("This DOLFINx numbers scalar and vector spaces differently.")

        self.cells = np.asarray(self.mesh.topology.original_cell_index)
        dofs = self.scalars.dofmap.index_map
        self.nodes = np.empty(dofs.size_local + dofs.num_ghosts, dtype=np.intp)
        self.nodes[self.scalars.dofmap.list] = cells[self.cells]
        self.share = Share(ranks, self.nodes[: dofs.size_local])
        self._geometry_nodes = np.asarray(self.mesh.geometry.input_global_indices, dtype=np.intp)
        self.dx = ufl.dx(domain=self.mesh, degree=quadrature_degree(source))

    def move(self, positions: np.ndarray) -> None:
        self.mesh.geometry.x[:, : self.dimension] = positions.take(self._geometry_nodes, axis=0)

    def assign(self, function: Any, values: np.ndarray) -> None:
        function.x.array[:] = values.take(self.nodes, axis=0).ravel()

    def assembled(self, load: Any) -> np.ndarray:
        """A linear form, as (nodes,) or (nodes, d)."""
        vector = fem.assemble_vector(load)
        vector.scatter_reverse(la.InsertMode.add)
        shape = (len(self.share.all), *load.function_spaces[0].element.value_shape)
        return self.share.fill(np.empty(shape), vector.array[: vector.block_size * len(self.share.own)])

    def constant(self) -> Any:
        return fem.Constant(self.mesh, 0.0)
