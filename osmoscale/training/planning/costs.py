"""A model of each stage's time, memory and storage, from the campaign's sizes and a probe of the solver.

The bare numbers in its formulas are fitted to the campaigns of benchmarks/campaigns.py and benchmarks/large.py. Times
that are not measured are for the reference machine, and are scaled by this one's slowness.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log10, prod
from typing import NamedTuple

from osmoscale.engine.internal import LONG_SNAPSHOT_VALUES
from osmoscale.training.campaign import TARGET_TO_POD, Campaign, Footprint
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.planning.probe import Measured
from osmoscale.training.reduction.sampled_coefficients import families

NANO = 1e-9  # seconds in a nanosecond
DOUBLE = 8  # bytes of one number
DRIVER_SECONDS = 2e-3  # that the driver spends on each trajectory
PROBES_AT_ONCE = 3  # the most workers that the estimate of the solver's error is taken to keep busy


class Cost(NamedTuple):
    """What one stage takes.

    Attributes:
        seconds: Its wall-clock time with the planned workers.
        serial: The part of `seconds` that stays, however many workers there are.
        memory_bytes: A worker's peak, with its ranks.
        disk_bytes: What it writes.
    """

    seconds: float
    serial: float
    memory_bytes: int
    disk_bytes: int


@dataclass(frozen=True)
class Costs:
    """The costs of a campaign on so many `workers`.

    Attributes:
        footprint: What is still to be solved and stored.
        measured: The times of the solver, and the machine's speed.
        solver_bytes: The peak memory of a worker that solves, with its ranks.
        probes_seconds: How long one worker took to estimate the solver's error.
        probes_bytes: Its peak memory in that, with its ranks.
        memory_limit: The bytes that the workers' tasks are sized by.
    """

    campaign: Campaign
    footprint: Footprint
    measured: Measured
    solver_bytes: int
    probes_seconds: float
    probes_bytes: int
    workers: int
    memory_limit: int

    def stages(self) -> dict[str, Cost]:
        """Return the cost of each stage, under its name in the summary. Shrinking and emulating are not counted."""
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
        """The driver's peak memory: the program, the mesh's facets and inner products, and some copies of the ROM."""
        cells = self.campaign.problem.mesh.cells
        program_bytes = 150e6
        mesh_bytes = 50 * cells.size * cells.shape[1]
        return int(program_bytes + mesh_bytes + 5 * self._rom_bytes)

    def _discretization(self) -> Cost:
        """Return the cost of estimating the solver's error, whose few probes can use only a few workers."""
        serial = self.measured.set_up + self.probes_seconds / PROBES_AT_ONCE
        seconds = self.measured.set_up + self.probes_seconds / min(self.workers, PROBES_AT_ONCE)
        return Cost(seconds, serial, memory_bytes=self.probes_bytes, disk_bytes=2**14)

    def _snapshots(self) -> Cost:
        """Return the cost of the training solves. They run in waves of one a worker, and the first wave is serial."""
        count = self.footprint.training_trajectories
        first_wave = self.measured.set_up + self.measured.solve if count else 0
        later_waves = max(0, ceil(count / self.workers) - 1)

        serial = first_wave + DRIVER_SECONDS * len(self.campaign.table)
        seconds = serial + self.measured.solve * later_waves
        return Cost(seconds, serial, memory_bytes=self.solver_bytes, disk_bytes=count * self.footprint.trajectory_bytes)

    def _pod(self) -> Cost:
        """Return the cost of the three fields' PODs. A value of a long field costs more, since it is read often."""
        fields = OsmosisModel(self.campaign.problem).fields
        sizes = [prod(list(axes.values())[1:]) for axes in fields.values()]  # of one snapshot: the first axis is time
        nanoseconds_per_snapshot = sum(size * (50 if size < LONG_SNAPSHOT_VALUES else 150) for size in sizes)
        inner_products_seconds = 1000 * self.campaign.problem.mesh.cells.size * NANO
        node_bytes = DOUBLE * max(sizes) * min(self._snapshot_count, 800)
        return self._shared(
            parallel=self._snapshot_count * nanoseconds_per_snapshot * NANO,
            serial=inner_products_seconds + 0.5,
            held_bytes=min(3 * node_bytes, self.memory_limit / 4),
            disk_bytes=self.footprint.pod_bytes,
        )

    def _interpolation(self) -> Cost:
        """Return the cost of the EI: a check of some snapshots and one of all, each with its basis.

        Longer interpolants take more checks.
        """
        points = self._interpolation_points
        evaluations = 1.3 * self._snapshot_count + 6 * points
        nanoseconds_per_value = 12 + 0.14 * points
        basis_bytes = DOUBLE * self._coefficient_values * (points + 30)
        return self._shared(
            parallel=evaluations * self._coefficient_values * nanoseconds_per_value * NANO,
            serial=2 + points / 30,
            held_bytes=min(2 * basis_bytes, self.memory_limit / 4),
            disk_bytes=7 * (DOUBLE * points**2 + 12_000),  # a matrix for each of seven coefficients
        )

    def _projection(self) -> Cost:
        """Return the cost of the Galerkin projection: a form for each EI point, and an extension for each mode."""
        nodes = len(self.campaign.problem.mesh.points)
        nanoseconds_per_point = 90 * self._coefficient_values + 0.4 * nodes * self._modes**2
        forms_seconds = self._interpolation_points * nanoseconds_per_point * NANO
        extensions_seconds = self._modes * self.measured.extension / self.measured.slowness
        block_bytes = min(16 * self._coefficient_values * 64, self.memory_limit / 4)
        return self._shared(
            parallel=forms_seconds + extensions_seconds,
            serial=0.5 + 20 * self._rom_bytes * NANO,
            held_bytes=block_bytes + 2 * self._rom_bytes,
            disk_bytes=self._rom_bytes,
        )

    def _validation(self) -> Cost:
        """Return the cost of the solves at unseen parameters, and of comparing the ROM with them."""
        campaign = self.campaign
        problem = campaign.problem
        unseen = campaign.validation_count + campaign.faces_count
        if not unseen:
            return Cost(0.0, 0.0, 0, 0)

        sites = families(problem)[0].sites  # of the quadrature inside the cell
        training_corners = min(len(campaign.table), 2 ** len(problem.space.names))
        compared_states = (unseen + training_corners) * (problem.grid.steps + 1)
        comparing = self._shared(
            parallel=compared_states * sites * 300 * NANO,
            serial=1 + 3000 * sites * NANO,
            held_bytes=500 * sites + 2 * self._rom_bytes,
            disk_bytes=self.footprint.validation_trajectories * self.footprint.trajectory_bytes,
        )

        # Even with many workers, a wave inside the box, one on its faces and half a timed solve follow each other.
        waves = 0.5 + ceil(self.footprint.validation_trajectories / self.workers)
        return comparing._replace(
            seconds=comparing.seconds + waves * self.measured.solve,
            serial=comparing.serial + min(waves, 2.5) * self.measured.solve,
        )

    def _shared(self, parallel: float, serial: float, held_bytes: float, disk_bytes: float) -> Cost:
        """Return the cost of a stage whose `parallel` seconds are shared among the workers.

        Both times are on the reference machine. `held_bytes` is what a worker holds beside its solver.
        """
        slowness = self.measured.slowness
        return Cost(
            seconds=slowness * (serial + parallel / self.workers),
            serial=slowness * serial,
            memory_bytes=int(self.solver_bytes + held_bytes),
            disk_bytes=int(disk_bytes),
        )

    @property
    def _snapshot_count(self) -> int:
        """The number of snapshots in the whole training set."""
        return len(self.campaign.table) * (self.campaign.problem.grid.steps + 1)

    @cached_property
    def _coefficient_values(self) -> int:
        """The number of values that all coefficients together have in one snapshot."""
        return sum(family.sites * sum(family.widths.values()) for family in families(self.campaign.problem))

    @property
    def _interpolation_points(self) -> float:
        """A guess at the number of points of one interpolant."""
        return self._rank(self.campaign.config.reduction.ei_tolerance)

    @property
    def _modes(self) -> float:
        """A guess at the number of modes of one field."""
        return self._rank(self.campaign.config.reduction.pod_tolerance) / 2.5

    def _rank(self, tolerance: float) -> float:
        """Guess how many vectors a tolerance takes, which is what a plan is least sure of.

        A `target_error` takes the place of the tolerance.
        """
        if target := self.campaign.config.reduction.target_error:
            tolerance = target / TARGET_TO_POD
        return min(self._snapshot_count, self._snapshot_count**0.25 * log10(tolerance) ** 2)

    @property
    def _rom_bytes(self) -> float:
        """A guess at the ROM's size: its modes, its reduced forms, and the mesh."""
        mesh = self.campaign.problem.mesh
        in_modes = self._modes * (len(mesh.points) + mesh.points.size)
        in_forms = 3 * self._interpolation_points * self._modes**2
        return DOUBLE * (in_modes + in_forms + mesh.points.size + mesh.cells.size)
