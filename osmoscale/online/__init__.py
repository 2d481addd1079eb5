"""The online phase: the reduced models and their files. Unless compiled, loading and solving import NumPy alone.

The ROM is the Galerkin projection of the solver's time step on POD modes, with hyper-reduction by empirical
interpolation. The emulator is a polynomial chaos expansion of the ROM. From the inside out, the modules are:

    The ROM        operators, hyperreduction, batched, substeps, stepping, rom; tolerances, indicator
    The emulator   polynomials, emulator
    Either one     results, derivatives, storage
    For users      solution, public_model, reduced_model, sweep

`solution` defines the outputs, such as volume and variance, and says how to add one.
"""
