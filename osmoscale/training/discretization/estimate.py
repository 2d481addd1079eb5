"""Estimating the solver's error by Richardson's rule, on the driver.

The error has two parts. For "time", a few corners of the box are solved with the campaign's steps and with twice as
many. For "mesh", some of them are solved again on a second mesh. These probes are run or found saved, and their
differences are turned into errors.
"""

from typing import Any, NamedTuple

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Failure, FailureKind, Solves, TimeLimit, solving
from osmoscale.engine.storage import checkpoints
from osmoscale.model.problem import Problem
from osmoscale.online.indicator import ESTIMATED_FIELDS
from osmoscale.training.config import MeshSection
from osmoscale.training.discretization import probes
from osmoscale.training.discretization.corners import ProbedCorner, worst_corners
from osmoscale.training.discretization.other_mesh import NoOtherMesh, other_mesh
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.validation.comparison import variance_scale

VERSION = 1  # of the checkpoint
PROBES_CHECKPOINT = "checkpoints/discretization/probes.json"
PROBE_SOLVES = 4  # a probe may take the time of so many solves, since it also solves with half the step, and compares

# What a function of `probes` returns; or else a "failure", with "retry" if another run may fare better.
Result = dict[str, Any]
Results = dict[int, Result]  # by the index of the corner


class _Job(NamedTuple):
    """One probe, for the `part` "time" or "mesh"."""

    part: str
    parameters: list[float]


class _Context(NamedTuple):
    """What the jobs share: the problem to solve for each part, and a probe's time limit in seconds."""

    problems: dict[str, Problem]
    timeout: float | None


def estimate_solver_error(
    session: engine.Session, problem: Problem, section: MeshSection, timeout: float | None = None
) -> dict[str, Any]:
    """Return the summary's entry "discretization".

    It holds the relative errors from the "time" steps and from the "mesh", the "reasons" for a part that is None,
    and the parameters of the "probes". `section` has no "auto", and `timeout` is the time limit of one solve.
    """
    reasons: dict[str, str] = {}
    with session.stage("discretization"):
        checkpoint = _Checkpoint(session, problem)
        try:
            other = checkpoint.other_mesh_if_needed(section)
        except NoOtherMesh as reason:
            other = None
            reasons["mesh"] = str(reason)
        checkpoint.run_missing(other, timeout=None if timeout is None else PROBE_SOLVES * timeout)

    on_this_mesh = checkpoint.results("time")
    on_other_mesh = {} if reasons else checkpoint.results("mesh")
    if failure := _first_failure(problem, checkpoint.corners, on_this_mesh, "a probe"):
        reasons = {"time": failure, "mesh": failure} | reasons  # both parts compare with these solves
    elif failure := _first_failure(problem, checkpoint.corners, on_other_mesh, "a probe on a second mesh"):
        reasons["mesh"] = failure

    return {
        "time": None if "time" in reasons else _time_errors(problem, on_this_mesh),
        "mesh": None if "mesh" in reasons else _mesh_errors(on_this_mesh, on_other_mesh, checkpoint.mesh_factor),
        "reasons": reasons,
        "probes": [dict(zip(problem.space.names, corner.parameters)) for corner in checkpoint.corners],
    }


class _Checkpoint:
    """The corners at which a problem is probed, and the results so far. It is saved after each probe."""

    def __init__(self, session: engine.Session, problem: Problem) -> None:
        """Load the checkpoint, without the probes that were cut short. If it is of another problem, start anew."""
        self._session = session
        self._problem = problem

        model = OsmosisModel(problem)
        key = checkpoints.digest(VERSION, list(model.settings.items()), problem.space.box)
        content = checkpoints.find(session.objects, PROBES_CHECKPOINT)
        if content.get("key") != key:
            (corners,) = session.map(worst_corners, model, [None])
            content = {"key": key, "probes": corners, "mesh_factor": None, "time": {}, "mesh": {}}
        for part in ("time", "mesh"):
            content[part] = {index: result for index, result in content[part].items() if "retry" not in result}

        self._content = content
        self.corners = [ProbedCorner(*corner) for corner in content["probes"]]

    @property
    def mesh_factor(self) -> float:
        """Richardson's factor for the second mesh that the results were found on."""
        return self._content["mesh_factor"]

    def results(self, part: str) -> Results:
        """Return the results so far for the `part` "time" or "mesh"."""
        return {int(index): result for index, result in self._content[part].items()}

    def other_mesh_if_needed(self, section: MeshSection) -> Problem | None:
        """Return the problem on a second mesh, or None if all probes on it are done. It may raise `NoOtherMesh`."""
        if not self._missing("mesh"):
            return None

        other = other_mesh(self._problem, section)
        if other.factor != self.mesh_factor:  # any results are from another version of the mesher
            self._content["mesh_factor"] = other.factor
            self._content["mesh"] = {}
        return other.problem

    def run_missing(self, other: Problem | None, timeout: float | None) -> None:
        """Run the probes that have no result, and save each. Those on the `other` mesh are left out without one."""
        problems = {"time": self._problem}
        if other:
            problems["mesh"] = other

        # The jobs of one mesh come together, since a worker keeps one solver.
        missing = [(part, index) for part in problems for index in self._missing(part)]
        jobs = [_Job(part, self.corners[index].parameters) for part, index in missing]
        policy = Solves(self._describe, _give_up, timeout=timeout)
        results = self._session.map_solves(_probe, _Context(problems, timeout), jobs, "probes", policy)

        for (part, index), result in zip(missing, results, strict=True):
            self._content[part][str(index)] = result
            checkpoints.save(self._session.objects, PROBES_CHECKPOINT, self._content)

    def _describe(self, job: _Job) -> str:
        """Name a job for a message."""
        return f"the probe at {self._problem.space.describe(np.array(job.parameters))}"

    def _missing(self, part: str) -> list[int]:
        """Return the indices of the corners that still need a probe for that part."""
        wanted = [index for index, corner in enumerate(self.corners) if part == "time" or corner.on_other_mesh]
        done = self.results(part)
        return [index for index in wanted if index not in done]


def _probe(context: _Context, job: _Job) -> Result:
    """Run one job on a worker, within the time limit."""
    problem = context.problems[job.part]
    solve = probes.on_this_mesh if job.part == "time" else probes.on_other_mesh
    OsmosisModel(problem).solver()  # the process keeps it, so building it does not count against the limit
    with solving(TimeLimit(context.timeout)):
        return solve(problem, job.parameters)


def _give_up(_: _Job, failure: Failure) -> Result:
    """Return the result of a probe that has failed.

    Unless the solver itself failed, the next run tries again, since it may have more time or memory.
    """
    if failure.kind is FailureKind.SOLVE:
        return {"failure": failure.cause}
    remark = f" (a probe gets the time of {PROBE_SOLVES} solves)" if failure.kind is FailureKind.TIMEOUT else ""
    return {"failure": failure.cause + remark, "retry": True}


def _first_failure(problem: Problem, corners: list[ProbedCorner], results: Results, subject: str) -> str | None:
    """Return a clause on the first probe that has failed, which begins with `subject`; or None.

    One failure leaves the error unknown. It is the hardest probe that fails, so the others would say too little.
    """
    for index, result in results.items():
        if "failure" in result:
            verb = "was cut short" if "retry" in result else "failed"
            place = problem.space.describe(np.array(corners[index].parameters))
            return f"{subject} {verb} at {place}: {result['failure']}"
    return None


def _time_errors(problem: Problem, results: Results) -> dict[str, float]:
    """Return the errors that the time steps leave in the volume, the variance, u and the transformation."""
    moments = np.array([result["moments"] for result in results.values()])
    with_half_step = np.array([result["halved"] for result in results.values()])
    field_changes = np.max([result["changes"] for result in results.values()], axis=0)
    changes = _largest_differences(moments, with_half_step) | dict(zip(ESTIMATED_FIELDS, field_changes))

    # For a scheme of order p, half the step takes away the share 1 - 2^-p of the error.
    factor = 1 / (1 - 2.0**-problem.grid.order)
    return {name: factor * float(change) for name, change in changes.items()}


def _mesh_errors(on_this_mesh: Results, on_other_mesh: Results, factor: float) -> dict[str, float]:
    """Return the errors that the mesh leaves in the volume and the variance. `factor` is Richardson's."""
    moments = np.array([on_this_mesh[index]["moments"] for index in on_other_mesh])
    other_moments = np.array([result["moments"] for result in on_other_mesh.values()])
    changes = _largest_differences(other_moments, moments)
    return {name: factor * change for name, change in changes.items()}


def _largest_differences(moments: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Return the largest differences in the volume and in the variance, relative as in a validation.

    Both arrays hold mass, volume and variance, as (probes, steps, 3).
    """
    _, volume, variance = moments.T
    reference_mass, reference_volume, reference_variance = reference.T
    scale = variance_scale(reference_mass, reference_volume, reference_variance)
    return {
        "volume": float(np.abs(volume / reference_volume - 1).max()),
        "variance": float(np.abs(variance - reference_variance).max() / scale),
    }
