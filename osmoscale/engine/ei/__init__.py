"""Empirical interpolation: the greedy's numerics, the workers' sweeps, and the driver's loop."""
