"""The osmosis problem without a solver: meshes, shapes, parameters and the coefficients c1 to c7."""
