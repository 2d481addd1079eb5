"""A DOLFINx mesh that moves, addressed in the node order of the input mesh.

DOLFINx renumbers the nodes and spreads them over the ranks. This module hides that: outside it, a field is a NumPy
array (nodes,) or (nodes, d) in the input's order, and every rank has all of it.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from osmoscale.model.mesh import EDGES, Mesh
from osmoscale.model.quadrature import CELL_TYPES, quadrature_degree


class NodePartition:
    """A set of nodes, of which each rank owns a part. The nodes have the input's numbers.

    Attributes:
        ranks: The MPI communicator.
        owned_nodes: This rank's nodes.
        all_nodes: Those of all ranks, in the order in which PETSc numbers them.
    """

    def __init__(self, ranks: Any, owned_nodes: np.ndarray) -> None:
        nodes_by_rank = ranks.allgather(owned_nodes)
        self.ranks = ranks
        self.owned_nodes = owned_nodes
        self.all_nodes = np.concatenate(nodes_by_rank)
        self._counts = np.array([len(nodes) for nodes in nodes_by_rank])

    def gather_into(self, field: np.ndarray, owned_values: np.ndarray) -> np.ndarray:
        """Put the values that each rank has at its own nodes into `field` (nodes, ...), and return that."""
        components = field.reshape(len(field), -1).T
        gathered = np.empty((len(self.all_nodes), len(components)))
        self.ranks.Allgatherv(np.ascontiguousarray(owned_values), (gathered, self._counts * len(components)))
        for component, values in zip(components, gathered.T):  # several times quicker than by rows
            component[self.all_nodes] = values
        return field


class Domain:
    """Scalar and vector Lagrange spaces on a mesh, which DOLFINx partitions among the `ranks`.

    Attributes:
        scalars, vectors: The two spaces, which have the mesh's degree.
        nodes: The input's node for each of this rank's degrees of freedom. Those that it owns come first.
        cells: The input's cell for each of this rank's.
        partition: Which rank owns which nodes.
        dx: The measure on the mesh, with the quadrature rule that training uses too.
    """

    def __init__(self, source: Mesh, ranks: Any) -> None:
        self.dimension = source.dimension
        cells = np.ascontiguousarray(source.cells[:, _basix_order(source)])
        element = basix.ufl.element("Lagrange", CELL_TYPES[source.corners], source.degree, shape=(self.dimension,))
        handed_in = slice(None) if ranks.rank == 0 else slice(0)  # the first rank hands in the whole mesh
        self.mesh = mesh.create_mesh(ranks, cells[handed_in], ufl.Mesh(element), source.points[handed_in])

        self.scalars = fem.functionspace(self.mesh, ("Lagrange", source.degree))
        self.vectors = fem.functionspace(self.mesh, element)
        if not np.array_equal(self.scalars.dofmap.list, self.vectors.dofmap.list):
            raise RuntimeError("This DOLFINx numbers scalar and vector spaces differently.")

        self.cells = np.asarray(self.mesh.topology.original_cell_index)
        dofs = self.scalars.dofmap.index_map
        self.nodes = np.empty(dofs.size_local + dofs.num_ghosts, dtype=np.intp)
        self.nodes[self.scalars.dofmap.list] = cells[self.cells]
        self.partition = NodePartition(ranks, self.nodes[: dofs.size_local])
        self._geometry_nodes = np.asarray(self.mesh.geometry.input_global_indices, dtype=np.intp)
        self.dx = ufl.dx(domain=self.mesh, degree=quadrature_degree(source))

    def move(self, positions: np.ndarray) -> None:
        """Put the nodes at `positions` (nodes, d). Forms are assembled there from then on."""
        self.mesh.geometry.x[:, : self.dimension] = positions.take(self._geometry_nodes, axis=0)

    def assign(self, function: Any, values: np.ndarray) -> None:
        """Give a DOLFINx function the nodal `values`, (nodes,) or (nodes, d)."""
        function.x.array[:] = values.take(self.nodes, axis=0).ravel()

    def assemble_vector(self, form: Any) -> np.ndarray:
        """Return a compiled linear form's value for each test function, (nodes,) or (nodes, d)."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        owned_values = vector.array[: vector.block_size * len(self.partition.owned_nodes)]
        shape = (len(self.partition.all_nodes), *form.function_spaces[0].element.value_shape)
        return self.partition.gather_into(np.empty(shape), owned_values)

    def constant(self) -> Any:
        """Return a new scalar for forms, whose `value` can be set without compiling them again."""
        return fem.Constant(self.mesh, 0.0)


def _basix_order(source: Mesh) -> list[int]:
    """Return the columns of `source.cells` in the order of Basix, which numbers a cell's edges differently."""
    order = list(range(source.corners))
    if source.degree == 2:
        edges = basix.topology(basix.CellType[CELL_TYPES[source.corners]])[1]
        order += [source.corners + EDGES[source.corners].index(tuple(edge)) for edge in edges]
    return order
