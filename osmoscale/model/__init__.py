"""The osmosis problem without a solver: meshes, shapes, parameters, the time grid and the forms."""
