"""A DOLFINx mesh that moves, addressed in the node order of the input mesh."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from osmoscale.model.mesh import EDGES, Mesh
from osmoscale.model.quadrature import CELL_TYPES, quadrature_degree


class Domain:
    """Scalar and vector Lagrange spaces on a mesh. `nodes[dof]` is the input node, `dofs` its inverse."""

    def __init__(self, source: Mesh) -> None:
        cell, self.dimension = CELL_TYPES[source.corners], source.dimension
        order = list(range(source.corners))
        if source.degree == 2:
            edges = basix.topology(basix.CellType[cell])[1]
            order += [source.corners + EDGES[source.corners].index(tuple(edge)) for edge in edges]
        cells = np.ascontiguousarray(source.cells[:, order])
        vector = basix.ufl.element("Lagrange", cell, source.degree, shape=(self.dimension,))
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(vector), source.points)
        self.scalars = fem.functionspace(self.mesh, ("Lagrange", source.degree))
        self.vectors = fem.functionspace(self.mesh, vector)
        self.cell_order = np.asarray(self.mesh.topology.original_cell_index)
        self.nodes = np.empty(len(source.points), dtype=np.intp)
        self.nodes[self.scalars.dofmap.list] = cells[self.cell_order]
        self.dofs = np.argsort(self.nodes)
        if not np.array_equal(self.scalars.dofmap.list, self.vectors.dofmap.list):
            raise RuntimeError("This DOLFINx numbers scalar and vector spaces differently.")
        self._geometry_nodes = np.asarray(self.mesh.geometry.input_global_indices, dtype=np.intp)
        self.dx = ufl.dx(domain=self.mesh, degree=quadrature_degree(source))

    def move(self, positions: np.ndarray) -> None:
        self.mesh.geometry.x[:, : self.dimension] = positions.take(self._geometry_nodes, axis=0)

    def assign(self, function: Any, values: np.ndarray) -> None:
        function.x.array[:] = values.take(self.nodes, axis=0).ravel()

    def constant(self) -> Any:
        return fem.Constant(self.mesh, 0.0)
