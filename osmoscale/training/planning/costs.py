"""Each stage's time, memory and storage, from the campaign's sizes and a probe.

The constants are fitted to the campaigns of benchmarks/campaigns.py and benchmarks/large.py.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log10, prod
from typing import NamedTuple

from osmoscale.engine.internal import LONG
from osmoscale.training.campaign import TARGET_TO_POD, Campaign, Footprint
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.planning.probe import Measured
from osmoscale.training.reduction.sampled_coefficients import families

NANO = 1e-9
DRIVER_SECONDS = 2e-3  # for each trajectory
PROBES_AT_ONCE = 3


class Cost(NamedTuple):
    """`serial` of the `seconds` stay however many workers there are. Memory is a worker's peak, with its ranks."""

    seconds: float
    serial: float
    memory_bytes: int
    disk_bytes: int


@dataclass(frozen=True)
class Costs:
    """`memory` is what the workers' tasks are sized by. `probes_bytes` is the peak of the error estimate's probes."""

    campaign: Campaign
    footprint: Footprint
    measured: Measured
    solver_bytes: int
    probes_seconds: float
    probes_bytes: int
    workers: int
    memory: int

    def stages(self) -> dict[str, Cost]:
        return {
            "discretization": self._discretization(),
            "snapshots": self._snapshots(),
            "pod": self._pod(),
            "interpolation": self._interpolation(),
            "projection": self._projection(),
            "validation": self._validation(),
        }

    @property
    def driver_bytes(self) -> int:
        """The mesh's facets and inner products, some copies of the modes, and of the reduced forms."""
        mesh = self.campaign.problem.mesh
        return int(150e6 + 50 * mesh.cells.size * mesh.cells.shape[1] + 5 * self._rom_bytes)

    def _discretization(self) -> Cost:
        serial = self.measured.set_up + self.probes_seconds / PROBES_AT_ONCE
        seconds = self.measured.set_up + self.probes_seconds / min(self.workers, PROBES_AT_ONCE)
        return Cost(seconds, serial, self.probes_bytes, 2**14)

    def _snapshots(self) -> Cost:
        count, measured = self.footprint.training_trajectories, self.measured
        serial = (measured.set_up + measured.solve if count else 0) + DRIVER_SECONDS * len(self.campaign.table)
        seconds = serial + measured.solve * max(0, ceil(count / self.workers) - 1)
        return Cost(seconds, serial, self.solver_bytes, count * self.footprint.trajectory_bytes)

    def _pod(self) -> Cost:
        sizes = [prod(shape.values()) // next(iter(shape.values())) for shape in self._model.fields.values()]
        work = self._snapshot_count * sum(size * (50 if size < LONG else 150) for size in sizes) * NANO
        products = 1000 * self.campaign.problem.mesh.cells.size * NANO
        held = 8 * max(sizes) * min(self._snapshot_count, 800)
        return self._shared(work, products + 0.5, min(3 * held, self.memory / 4), self.footprint.pod_bytes)

    def _interpolation(self) -> Cost:
        """A check of some snapshots and one of all, each with its basis; and longer interpolants take more checks."""
        points = self._points
        work = (1.3 * self._snapshot_count + 6 * points) * self._entries * (12 + 0.14 * points) * NANO
        held = 8 * self._entries * (points + 30)
        return self._shared(work, 2 + points / 30, min(2 * held, self.memory / 4), 7 * (8 * points**2 + 12_000))

    def _projection(self) -> Cost:
        points, nodes = self._points, len(self.campaign.problem.mesh.points)
        work = points * (90 * self._entries + 0.4 * nodes * self._modes**2) * NANO
        work += self._modes * self.measured.extension / self.measured.slowness
        held = min(16 * self._entries * 64, self.memory / 4) + 2 * self._rom_bytes
        return self._shared(work, 0.5 + 20 * self._rom_bytes * NANO, held, self._rom_bytes)

    def _validation(self) -> Cost:
        campaign, measured = self.campaign, self.measured
        count = campaign.validation_count + campaign.faces_count
        if not count:
            return Cost(0.0, 0.0, 0, 0)
        sites = families(campaign.problem)[0].sites
        compared = count + min(len(campaign.table), 2 ** len(campaign.problem.space.names))  # with the corners
        work = compared * (campaign.problem.grid.steps + 1) * sites * 300 * NANO
        disk = self.footprint.validation_trajectories * self.footprint.trajectory_bytes
        comparing = self._shared(work, 1 + 3000 * sites * NANO, 500 * sites + 2 * self._rom_bytes, disk)
        # Those inside the box, those on its surface, and a part of one that is timed.
        solves = 0.5 + ceil(self.footprint.validation_trajectories / self.workers)
        return comparing._replace(
            seconds=comparing.seconds + solves * measured.solve,
            serial=comparing.serial + min(solves, 2.5) * measured.solve,
        )

    def _shared(self, work: float, serial: float, held: float, disk: float) -> Cost:
        """From seconds on the reference machine, and the bytes that a worker holds beside its solver."""
        slowness = self.measured.slowness
        seconds = slowness * (serial + work / self.workers)
        return Cost(seconds, slowness * serial, int(self.solver_bytes + held), int(disk))

    @cached_property
    def _model(self) -> OsmosisModel:
        return OsmosisModel(self.campaign.problem)

    @property
    def _snapshot_count(self) -> int:
        return len(self.campaign.table) * (self.campaign.problem.grid.steps + 1)

    @cached_property
    def _entries(self) -> int:
        """Of all coefficients in one snapshot."""
        return sum(family.sites * sum(family.widths.values()) for family in families(self.campaign.problem))

    @property
    def _points(self) -> float:
        """Of an interpolant."""
        return self._rank(self.campaign.config.reduction.ei_tolerance)

    @property
    def _modes(self) -> float:
        """Of a field."""
        return self._rank(self.campaign.config.reduction.pod_tolerance) / 2.5

    def _rank(self, tolerance: float) -> float:
        """A guess, which is what a plan is least sure of."""
        if target := self.campaign.config.reduction.target_error:
            tolerance = target / TARGET_TO_POD
        return min(self._snapshot_count, self._snapshot_count**0.25 * log10(tolerance) ** 2)

    @property
    def _rom_bytes(self) -> float:
        mesh = self.campaign.problem.mesh
        modes = self._modes * (len(mesh.points) + mesh.points.size)
        return 8 * (modes + 3 * self._points * self._modes**2 + mesh.points.size + mesh.cells.size)
