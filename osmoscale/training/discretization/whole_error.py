"""A model's error against the equations: that of the steps, of the mesh and of the reduction, added up.

`discretization` is the summary's entry of that name, or None for a model that was trained without the estimate.
"""

from typing import Any, NamedTuple

from osmoscale.model.time_grid import EULER
from osmoscale.training.stiffness import GRADING, USE_BDF2

OUTPUTS = ("volume", "variance")
SOLVER_PARTS = {"steps": "time", "mesh": "mesh"}  # their names for the user, and their keys in `discretization`
ANEW = "in a new folder"  # since a folder keeps its steps and its mesh
FAR_FINER = 30  # the solver's error over the reduction's, beyond which the reduction is needlessly accurate
ERROR_TO_POD = 100  # about what a ROM's error in u is, over its POD tolerance

Configuration = dict[str, Any]  # as in a ROM's `info`


class WholeError(NamedTuple):
    """The relative error of one of the `OUTPUTS`, by its parts: "steps", "mesh" and "reduction".

    A part that is not known is None.
    """

    output: str
    parts: dict[str, float | None]

    @property
    def total(self) -> float:
        """The sum of the parts that are known."""
        return sum(part or 0.0 for part in self.parts.values())

    @property
    def is_unknown(self) -> bool:
        """Whether no part is known."""
        return all(part is None for part in self.parts.values())

    @property
    def is_complete(self) -> bool:
        """Whether every part is known."""
        return None not in self.parts.values()

    @property
    def largest_part(self) -> str:
        """The name of the largest part. One that is not known counts as zero."""
        return max(self.parts, key=lambda name: self.parts[name] or 0.0)


def solver_errors(discretization: dict[str, Any] | None) -> list[WholeError]:
    """Return each output's error from the steps and from the mesh, which are known before anything is trained."""
    estimates = _estimates(discretization)
    return [WholeError(output, {part: errors.get(output) for part, errors in estimates.items()}) for output in OUTPUTS]


def whole_errors(discretization: dict[str, Any] | None, verdict: dict[str, Any] | None) -> list[WholeError]:
    """Return each output's error with all three parts.

    The reduction's is the larger of those that the validation's `verdict` has inside the box and on its faces.
    """
    places = []
    if verdict:
        places.append(verdict)
        if verdict["surface"]:
            places.append(verdict["surface"])

    errors = []
    for output, parts in solver_errors(discretization):
        measured = [place[output] for place in places if place.get(output) is not None]
        errors.append(WholeError(output, parts | {"reduction": max(measured, default=None)}))
    return errors


def notes_on_fields(discretization: dict[str, Any] | None) -> list[str]:
    """Return a sentence on the errors that the steps leave in the fields, or none if they are not known."""
    errors = _estimates(discretization)["steps"]
    if not errors:
        return []
    return [
        f"The steps leave {errors['concentration']:.1e} in u, and {errors['transformation']:.1e} in the transformation."
    ]


def notes_on_unknown_parts(discretization: dict[str, Any] | None) -> list[str]:
    """Return a sentence for each reason why a part of the solver's error was not estimated."""
    if not discretization:
        return ["The solver's own error has not been estimated. Run the training command again."]

    reasons = discretization["reasons"]
    if "time" in reasons and reasons["time"] == reasons["mesh"]:
        return [f"The solver's own error is not known, because {reasons['time']}."]

    part_of = {key: part for part, key in SOLVER_PARTS.items()}
    return [f"The error from the {part_of[key]} is not known, because {reason}." for key, reason in reasons.items()]


def remedy(part: str, configuration: Configuration) -> str:
    """Return a clause that says which keys lower that part of the error."""
    time = configuration["time"]
    mesh = configuration["mesh"]
    if part == "steps":
        if time.get("scheme", EULER) == EULER:
            return f"set {USE_BDF2}, {ANEW}"
        if time["grading"] < 2:
            return f"set time.grading = {GRADING}, {ANEW}"
        return f"raise time.steps, {ANEW}"

    if part == "mesh":
        if mesh["degree"] == 1 and "shape" in mesh:  # degree 2 helps only on a disk or a ball
            return f"raise mesh.nodes or set mesh.degree = 2, {ANEW}"
        return f"raise mesh.nodes, {ANEW}"

    key, _ = _asked_error(configuration)
    if "tolerance" in key:
        return f"lower {key}, and add training points"
    return f"lower {key}"


def needless_accuracy(discretization: dict[str, Any] | None, configuration: Configuration) -> str | None:
    """Return a note if the reduction is asked to be far finer than the solver's largest error, or else None."""
    key, asked = _asked_error(configuration)
    estimates = [
        (error, part, quantity)
        for part, errors in _estimates(discretization).items()
        for quantity, error in errors.items()
    ]
    error, part, quantity = max(estimates, default=(0.0, "", ""))
    if error <= FAR_FINER * asked:
        return None
    return (
        f"{key} asks for an error of about {asked:.2g}, far finer than the solver, whose own is {error:.2g} in the "
        f"{quantity}, from the {part}. Ask for less; or {remedy(part, configuration)}."
    )


def _estimates(discretization: dict[str, Any] | None) -> dict[str, dict[str, float]]:
    """Return the errors from the "steps" and from the "mesh", each by quantity, and empty if they are not known."""
    discretization = discretization or {}
    return {part: discretization.get(key) or {} for part, key in SOLVER_PARTS.items()}


def _asked_error(configuration: Configuration) -> tuple[str, float]:
    """Return the key that decides the reduction's error in u, and the error that it asks for."""
    reduction = configuration["reduction"]
    if errors := configuration.get("online", {}).get("error"):
        return "online.error", errors[0]
    if error := reduction.get("target_error"):
        return "reduction.target_error", error
    return "reduction.pod_tolerance", ERROR_TO_POD * reduction["pod_tolerance"]
