"""The core of the offline phase: from snapshots to a ROM, by Galerkin projection and hyper-reduction.

`assembly` is the entry point. A POD of each field gives the modes. The forms of a time step depend on the state through
their coefficients, so they cannot be projected once and for all. Empirical interpolation (EI) therefore writes each of
the `sampled_coefficients` as a combination of a few fixed vectors, whose weights follow from its values at a few
points. That is the hyper-reduction. `projection` then assembles the form of each vector and projects it on the modes,
and `operators` adds the other arrays that the online phase needs.

The exact `mass_row` makes the ROM conserve mass. The `floor` and the `perturbation` keep it stable, and `rounding`
keeps the tolerances above the noise of snapshots in single precision.
"""
