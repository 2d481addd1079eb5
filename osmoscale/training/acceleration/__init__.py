"""Two faster models made from the large ROM: a shrunk ROM, and an emulator.

Both learn from solves of the large ROM, the `samples`, and need no further full-order solve. So a model's *distance*,
which is measured against the large ROM, is all that they control. `models` is the entry point: it turns the error that
the user allows against the solver into an allowed distance.

The shrunk ROM cuts time into `windows`. Each has small bases of its own, and a `gappy_pod` for each coefficient, which
are learned from `observations` of the samples. `shrinking` searches for the cheapest sizes of these: `sizing` says what
they cost, and `trials` measures what they lose.

The emulator is a polynomial chaos expansion of whole trajectories. `fitting` computes one, and `emulation` adds samples
until it is close enough.
"""
