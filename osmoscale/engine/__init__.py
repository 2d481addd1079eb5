"""The offline stage of model reduction, for any model. These names are public; the modules are not.

In a `Session`, `run_solver` solves a `Model` at the parameters that `sample` gives; or `open_snapshots` takes data that
exist. From those `Snapshots`, `pod` computes a basis, `ei_greedy` empirical interpolants, and `emulate` a surrogate.
"""

from osmoscale.engine.ei.interpolant import Interpolant
from osmoscale.engine.ei.interpolation import ei_greedy
from osmoscale.engine.emulation import emulate
from osmoscale.engine.execution.clusters import Cluster
from osmoscale.engine.execution.session import Session
from osmoscale.engine.external.sources import open_snapshots
from osmoscale.engine.generator import run_solver
from osmoscale.engine.interface import Model, check_model
from osmoscale.engine.pod import Basis, pod
from osmoscale.engine.sampling import sample
from osmoscale.engine.snapshots import Snapshots
from osmoscale.engine.storage.trajectory import States

__all__ = [
    "Basis",
    "Cluster",
    "Interpolant",
    "Model",
    "Session",
    "Snapshots",
    "States",
    "check_model",
    "ei_greedy",
    "emulate",
    "open_snapshots",
    "pod",
    "run_solver",
    "sample",
]
