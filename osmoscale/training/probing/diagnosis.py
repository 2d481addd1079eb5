"""Why solves fail, told by what mends them. No advice is given before probes have finished with it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from osmoscale.errors import OsmoscaleError
from osmoscale.model.breakdown import is_contact
from osmoscale.model.problem import ELASTIC, HARMONIC, Problem
from osmoscale.training.cell import MUCH_CHANGED, problem_on, share_in_words
from osmoscale.training.config import Config
from osmoscale.training.outline import Outline
from osmoscale.training.probing.prober import Probe, Prober, with_steps
from osmoscale.training.probing.search import least_smoothing
from osmoscale.training.stiffness import stable_steps

MORE_STEPS = 4  # times as many
EARLIER = 0.8  # of the time that a solve has reached
TRIES = 3


class Remedy(NamedTuple):
    """`settings` are by section.key, and `price` is a clause."""

    settings: dict[str, Any]
    price: str = ""

    def __str__(self) -> str:
        flags = " ".join(f"--set {key}={str(value).lower()}" for key, value in self.settings.items())
        return flags + self.price


def diagnose(prober: Prober, config: Config, problem: Problem, table: np.ndarray) -> str:
    """Sentences on the rows of `table`, of which some fail. `config.mesh` has no "auto"."""
    worst = prober.worst(problem, table)
    if not worst.failure or worst.is_cut_short:
        return "Probes at these parameters do not fail in that way. Run the command again."
    if worst.failure.step == 0:
        return "The initial shape does that. Narrow its range, or make it gentler."

    # Steps that are known to be unstable would hide what else helps.
    stable = stable_steps(problem) or problem.grid.steps
    steps = {"time.steps": stable} if stable > problem.grid.steps else {}
    for count in (stable, MORE_STEPS * stable):
        if (finer := with_steps(problem, count)) and not prober.worst(finer, table).failure:
            return f"The time steps are too long. The probes finish with {Remedy({'time.steps': count})}."

    problem = replace(problem, grid=replace(problem.grid, steps=stable))
    config = config.model_copy(update={"time": config.time.model_copy(update={"steps": stable})})
    worst = prober.worst(problem, table)
    touches = worst.failure is not None and is_contact(worst.failure.cause)
    if touches:
        # Smoothing may fill a crack, but a cell whose bay is filled is another cell.
        cause = ""
        remedies = [_shorter(prober, problem, table, worst), _smoother(prober, config, table, MUCH_CHANGED)]
    elif remedy := _other_motion(prober, config, problem, table):
        cause = "The mesh's nodes crowd together there, where the membrane is sharply bent. "
        remedies = [remedy]
    elif remedy := _smoother(prober, config, table):
        cause = "A feature there is too sharp for the distance that the membrane travels. "
        remedies = [remedy]
    else:
        cause = "The cell changes its shape by more than a moving mesh can follow. "
        remedies = [_shorter(prober, problem, table, worst)]

    ways = [str(remedy._replace(settings=remedy.settings | steps)) for remedy in remedies if remedy]
    return cause + (
        f"The probes finish with {'; or with '.join(ways)}." if ways else "No setting was found that helps."
    )


def _other_motion(prober: Prober, config: Config, problem: Problem, table: np.ndarray) -> Remedy | None:
    """On the same mesh. That of an outline is first to be smoothed, which gives each cell a node inside."""
    section = config.mesh
    if (section.outline or section.file) and not section.smoothing:
        return None
    sliding: dict[str, Any] = {"sliding": True} if section.degree == 1 else {}
    for motion in (sliding, sliding | {"extension": HARMONIC}):
        if not prober.worst(replace(problem, **motion), table).failure:
            return Remedy(_mesh_settings(config, motion))
    return None


def _smoother(prober: Prober, config: Config, table: np.ndarray, most_changed: float = np.inf) -> Remedy | None:
    if not (config.mesh.outline or config.mesh.file):
        return None
    with suppress(OsmoscaleError):  # the mesher may be missing, or fail
        open_keys = config.mesh.model_copy(update={"extension": None, "sliding": None})
        free, outline = config.model_copy(update={"mesh": open_keys}), Outline.of(config.mesh)
        keys = least_smoothing(prober, free, outline, table).keys
        mesh = outline.meshed(keys["smoothing"])
        problem = problem_on(mesh, free, keys)
        changed = outline.changed_share(mesh)
        if changed <= most_changed and not prober.worst(problem, table).failure:
            share = share_in_words(changed, mesh.dimension)
            motion = {"extension": problem.extension, "sliding": problem.sliding}
            return Remedy(_mesh_settings(config, keys | motion), f", which changes {share}")
    return None


def _mesh_settings(config: Config, keys: dict[str, Any]) -> dict[str, Any]:
    """With the smoothing, which may have been "auto"; and without the defaults that are in force anyway."""
    section = config.mesh
    keys = {"smoothing": section.smoothing, "extension": section.extension, "sliding": section.sliding} | keys
    return {
        f"mesh.{key}": value
        for key, value in keys.items()
        if getattr(section, key) is not None or value not in (None, False, ELASTIC)
    }


def _shorter(prober: Prober, problem: Problem, table: np.ndarray, worst: Probe) -> Remedy | None:
    for _ in range(TRIES):
        end = float(f"{EARLIER * worst.reached:.2g}")
        if not end:
            return None
        worst = prober.worst(replace(problem, grid=replace(problem.grid, end=end)), table)
        if not worst.failure:
            return Remedy({"time.end": end}, ", which stops before that")
    return None
