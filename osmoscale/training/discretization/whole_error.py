"""A model's error against the equations: that of the steps, of the mesh and of the reduction, added up."""

from typing import Any, NamedTuple

from osmoscale.model.time_grid import EULER
from osmoscale.training.stiffness import GRADING, USE_BDF2

OUTPUTS = ("volume", "variance")
SOLVER_PARTS = {"steps": "time", "mesh": "mesh"}  # with their keys under "discretization"
ANEW = "in a new folder"  # since a folder keeps its steps and its mesh
FAR_FINER = 30  # times
ERROR_TO_POD = 100  # about what a ROM's error in u is, over its POD tolerance

Configuration = dict[str, Any]  # as in a ROM's `info`


class WholeError(NamedTuple):
    """Of one output. A part that is not known is None."""

    output: str
    parts: dict[str, float | None]

    @property
    def total(self) -> float:
        """Of the parts that are known."""
        return sum(part or 0.0 for part in self.parts.values())

    @property
    def is_unknown(self) -> bool:
        return all(part is None for part in self.parts.values())

    @property
    def is_complete(self) -> bool:
        return None not in self.parts.values()

    @property
    def largest_part(self) -> str:
        return max(self.parts, key=lambda name: self.parts[name] or 0.0)


def solver_errors(discretization: dict[str, Any] | None) -> list[WholeError]:
    """The parts that are known before anything is trained."""
    estimates = _estimates(discretization)
    return [WholeError(output, {name: each.get(output) for name, each in estimates.items()}) for output in OUTPUTS]


def whole_errors(discretization: dict[str, Any] | None, verdict: dict[str, Any] | None) -> list[WholeError]:
    """The reduction's part is the larger of those that `verdict` has inside the box and on its surface."""
    places = [verdict, verdict["surface"] or verdict] if verdict else []
    errors = []
    for output, parts in solver_errors(discretization):
        measured = [place[output] for place in places if place.get(output) is not None]
        errors.append(WholeError(output, parts | {"reduction": max(measured, default=None)}))
    return errors


def field_errors(discretization: dict[str, Any] | None) -> list[str]:
    """A sentence on what the steps leave in the fields, if that is known."""
    if not (time := (discretization or {}).get("time")):
        return []
    return ["The steps leave {concentration:.1e} in u, and {transformation:.1e} in the transformation.".format(**time)]


def unknowns(discretization: dict[str, Any] | None) -> list[str]:
    """A sentence for each reason why a part of the solver's error was not estimated."""
    if not discretization:
        return ["The solver's own error has not been estimated. Run the training command again."]
    reasons = discretization["reasons"]
    if "time" in reasons and reasons["time"] == reasons["mesh"]:
        return [f"The solver's own error is not known, because {reasons['time']}."]
    names = {key: name for name, key in SOLVER_PARTS.items()}
    return [f"The error from the {names[key]} is not known, because {reason}." for key, reason in reasons.items()]


def remedy(part: str, configuration: Configuration) -> str:
    """The keys that lower that part, as a clause."""
    time, mesh = configuration["time"], configuration["mesh"]
    if part == "steps":
        if time.get("scheme", EULER) == EULER:
            return f"set {USE_BDF2}, {ANEW}"
        return f"set time.grading = {GRADING}, {ANEW}" if time["grading"] < 2 else f"raise time.steps, {ANEW}"
    if part == "mesh":
        degree = " or set mesh.degree = 2" if mesh["degree"] == 1 and "shape" in mesh else ""
        return f"raise mesh.nodes{degree}, {ANEW}"
    key, _ = _asked(configuration)
    return f"lower {key}" + (", and add training points" if "tolerance" in key else "")


def needless_accuracy(discretization: dict[str, Any] | None, configuration: Configuration) -> str | None:
    """The note, if the reduction is asked to be far finer than the solver."""
    estimates = _estimates(discretization)
    errors = [(error, part, name) for part, each in estimates.items() for name, error in each.items()]
    key, asked = _asked(configuration)
    error, part, name = max(errors, default=(0.0, "", ""))
    if error <= FAR_FINER * asked:
        return None
    return (
        f"{key} asks for an error of about {asked:.2g}, far finer than the solver, whose own is {error:.2g} in the "
        f"{name}, from the {part}. Ask for less; or {remedy(part, configuration)}."
    )


def _estimates(discretization: dict[str, Any] | None) -> dict[str, dict[str, float]]:
    """For each of the solver's parts, the errors that are known."""
    return {name: (discretization or {}).get(key) or {} for name, key in SOLVER_PARTS.items()}


def _asked(configuration: Configuration) -> tuple[str, float]:
    """The key that decides the reduction's error in u, and that error."""
    reduction = configuration["reduction"]
    if error := configuration.get("online", {}).get("error"):
        return "online.error", error[0]
    if error := reduction.get("target_error"):
        return "reduction.target_error", error
    return "reduction.pod_tolerance", ERROR_TO_POD * reduction["pod_tolerance"]
