"""A user's own cell: mesh files and outlines, and what may be wrong with them.

There are two ways from a file to a `Mesh`:

    a mesh      `mesh_files` reads it through `formats`, and checks it.
    an outline  `outlines` reads a curve (`traces`, `loops`, `curves`, `repair`) or a surface (`surfaces`).
                Then `meshing` rounds it off if asked (`rounding`, on `regions` and `voxels`), smooths its pixels
                (`membranes`) and fills it (`netgen_calls`, `inner_nodes`).

Both use the tests in `nearness` and `topology`, and run others' code in `isolation`.
"""
