"""The osmosis problem without a solver: meshes, shapes, parameters, the time grid and the forms.

Start with `problem`, whose `Problem` holds a `mesh`, a `time_grid` and the space of the `parameters`.
"""
