"""The driver's side: run the probes or find them saved, and turn their differences into errors."""

from typing import Any

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import Failure, Kind, Solves, TimeLimit, solving
from osmoscale.engine.storage import checkpoints
from osmoscale.model.problem import Problem
from osmoscale.online.indicator import ERRORS
from osmoscale.training.config import MeshSection
from osmoscale.training.discretization import probes
from osmoscale.training.discretization.corners import Probe, worst_corners
from osmoscale.training.discretization.other_mesh import NoOtherMesh, other_mesh
from osmoscale.training.osmosis import OsmosisModel
from osmoscale.training.validation.comparison import variance_scale

VERSION = 1  # of the checkpoint
CHECKPOINT = "checkpoints/discretization/probes.json"
PROBE_SOLVES = 4  # the time of so many solves is allowed: a probe also solves with half the step, and compares

Found = dict[str, Any]  # by one job


def estimate_solver_error(
    session: engine.Session, problem: Problem, section: MeshSection, timeout: float | None = None
) -> dict[str, Any]:
    """The summary's entry "discretization". `timeout` is that of one solve."""
    with session.stage("discretization"):
        saved = _Checkpoint(session, problem)
        reasons: dict[str, str] = {}
        try:
            other = saved.other_mesh_if_needed(section)
        except NoOtherMesh as reason:
            other, reasons["mesh"] = None, str(reason)
        saved.solve(other, timeout and PROBE_SOLVES * timeout)

    here = saved.found("time")
    there = {} if reasons else saved.found("mesh")
    if failure := _failure(problem, saved.probes, here, "a probe"):
        reasons = {"time": failure, "mesh": failure} | reasons
    elif failure := _failure(problem, saved.probes, there, "a probe on a second mesh"):
        reasons["mesh"] = failure
    return {
        "time": None if "time" in reasons else _time_errors(problem, here),
        "mesh": None if "mesh" in reasons else _mesh_errors(here, there, saved.mesh_factor),
        "reasons": reasons,
        "probes": [dict(zip(problem.space.names, probe.parameters)) for probe in saved.probes],
    }


class _Checkpoint:
    """The probes of a problem, and what each job found there. It is saved after each job."""

    def __init__(self, session: engine.Session, problem: Problem) -> None:
        self._session, self._problem = session, problem
        model = OsmosisModel(problem)
        key = checkpoints.digest(VERSION, list(model.settings.items()), problem.space.box)
        self._content = checkpoints.find(session.objects, CHECKPOINT)
        if self._content.get("key") != key:
            (chosen,) = session.map(worst_corners, model, [None])
            self._content = {"key": key, "probes": chosen, "mesh_factor": None, "time": {}, "mesh": {}}
        for part in ("time", "mesh"):
            self._content[part] = {index: found for index, found in self._content[part].items() if "retry" not in found}
        self.probes = [Probe(*probe) for probe in self._content["probes"]]

    @property
    def mesh_factor(self) -> float:
        return self._content["mesh_factor"]

    def found(self, part: str) -> dict[int, Found]:
        """By the probe's index."""
        return {int(index): found for index, found in self._content[part].items()}

    def other_mesh_if_needed(self, section: MeshSection) -> Problem | None:
        if not self._missing("mesh"):
            return None
        other = other_mesh(self._problem, section)
        if other.factor != self.mesh_factor:  # another version of the mesher
            self._content |= {"mesh_factor": other.factor, "mesh": {}}
        return other.problem

    def solve(self, other: Problem | None, timeout: float | None) -> None:
        """The jobs that are missing. Those of one mesh come together, since a worker keeps one solver."""
        jobs = [("time", index) for index in self._missing("time")]
        jobs += [("mesh", index) for index in self._missing("mesh") if other]
        items = [(part, self.probes[index].parameters) for part, index in jobs]
        context = {"time": self._problem, "mesh": other}, timeout
        policy = Solves(self._describe, _given_up, timeout=timeout)
        results = self._session.map_solves(_probe, context, items, "probes", policy)
        for (part, index), found in zip(jobs, results, strict=True):
            self._content[part][str(index)] = found
            checkpoints.save(self._session.objects, CHECKPOINT, self._content)

    def _describe(self, job: tuple[str, list[float]]) -> str:
        return f"the probe at {self._problem.space.describe(np.array(job[1]))}"

    def _missing(self, part: str) -> list[int]:
        wanted = (index for index, probe in enumerate(self.probes) if part == "time" or probe.on_other_mesh)
        return [index for index in wanted if index not in self.found(part)]


def _probe(context: tuple[dict[str, Problem], float | None], job: tuple[str, list[float]]) -> Found:
    (problems, timeout), (part, parameters) = context, job
    solve = probes.on_this_mesh if part == "time" else probes.on_other_mesh
    OsmosisModel(problems[part]).solver()  # which is kept, so that its building is outside the limit
    with solving(TimeLimit(timeout)):
        return solve(problems[part], parameters)


def _given_up(_: object, failure: Failure) -> Found:
    """The next run may have more time or memory."""
    if failure.kind is Kind.SOLVE:
        return {"failure": failure.cause}
    share = f" (a probe gets the time of {PROBE_SOLVES} solves)" if failure.kind is Kind.TIMEOUT else ""
    return {"failure": failure.cause + share, "retry": True}


def _failure(problem: Problem, chosen: list[Probe], results: dict[int, Found], who: str) -> str | None:
    """Without one probe the others would say too little, since it is the hardest that fails."""
    for index, found in results.items():
        if "failure" in found:
            verb = "was cut short" if "retry" in found else "failed"
            return f"{who} {verb} at {problem.space.describe(np.array(chosen[index].parameters))}: {found['failure']}"
    return None


def _time_errors(problem: Problem, here: dict[int, Found]) -> dict[str, float]:
    """Half the step takes away a known share of the error."""
    factor = 1 / (1 - 2.0**-problem.grid.order)
    fields = np.max([found["changes"] for found in here.values()], axis=0)
    outputs = _differences(*(np.array([found[key] for found in here.values()]) for key in ("moments", "halved")))
    return {name: factor * float(change) for name, change in (outputs | dict(zip(ERRORS, fields))).items()}


def _mesh_errors(here: dict[int, Found], there: dict[int, Found], factor: float) -> dict[str, float]:
    ours, others = (np.array([results[index]["moments"] for index in there]) for results in (here, there))
    return {name: factor * change for name, change in _differences(others, ours).items()}


def _differences(moments: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The largest between two (probes, steps, 3), relative as in a validation."""
    _, volume, variance = moments.T
    return {
        "volume": float(np.abs(volume / reference.T[1] - 1).max()),
        "variance": float(np.abs(variance - reference.T[2]).max() / variance_scale(*reference.T)),
    }
