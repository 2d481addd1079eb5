"""What osmoscale's own training needs of the engine beyond its public names and `storage.checkpoints`.

None of it is public. It is listed here so that the engine's modules can change without a search through their users.
"""

from osmoscale.engine.ei.basis import InterpolationBasis, blocks_of
from osmoscale.engine.ei.interpolant import basis_of
from osmoscale.engine.ei.interpolation import interpolate
from osmoscale.engine.execution.broadcast import Broadcast
from osmoscale.engine.execution.clusters.connection import MIN_MEMORY
from osmoscale.engine.execution.clusters.launched import local_size
from osmoscale.engine.execution.clusters.slurm.settings import MEMORY_PER_CORE
from osmoscale.engine.execution.failures import Failure, FailureKind
from osmoscale.engine.execution.maps.items import Solves
from osmoscale.engine.execution.task import peak_memory, stop_if_abandoned
from osmoscale.engine.execution.time_limit import TimeLimit
from osmoscale.engine.execution.workers.pool import DEFAULT_MEMORY
from osmoscale.engine.generator import SnapshotGenerator, require_space, store_for
from osmoscale.engine.pod import RESOLUTION, pod_of_fields
from osmoscale.engine.sampling import DENSITIES, MAX_TRAJECTORIES, METHODS, SCALES, on_faces
from osmoscale.engine.snapshots import selection_of
from osmoscale.engine.solves import solving
from osmoscale.engine.storage import metadata
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.layout import LONG_SNAPSHOT_VALUES
from osmoscale.engine.storage.location import Location, locate
from osmoscale.engine.storage.objects import ReadRetry
from osmoscale.engine.storage.store import Store, allocate, differences, first_alike
from osmoscale.engine.storage.trajectory import Trajectory

__all__ = [
    "DEFAULT_MEMORY",
    "DENSITIES",
    "LONG_SNAPSHOT_VALUES",
    "MAX_TRAJECTORIES",
    "MEMORY_PER_CORE",
    "METHODS",
    "MIN_MEMORY",
    "RESOLUTION",
    "SCALES",
    "Broadcast",
    "Failure",
    "FailureKind",
    "Folder",
    "InterpolationBasis",
    "Location",
    "ReadRetry",
    "SnapshotGenerator",
    "Solves",
    "Store",
    "TimeLimit",
    "Trajectory",
    "allocate",
    "basis_of",
    "blocks_of",
    "differences",
    "first_alike",
    "interpolate",
    "local_size",
    "locate",
    "metadata",
    "on_faces",
    "peak_memory",
    "pod_of_fields",
    "require_space",
    "selection_of",
    "solving",
    "stop_if_abandoned",
    "store_for",
]
