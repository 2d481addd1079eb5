"""From snapshots to a ROM, in three stages: POD, empirical interpolation, and Galerkin projection."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata
from platform import python_version

import numpy as np

from osmoscale import engine
from osmoscale.engine.internal import interpolate, pod_of_fields
from osmoscale.engine.storage.checkpoints import digest
from osmoscale.model.forms import Form
from osmoscale.model.problem import Problem
from osmoscale.online import storage
from osmoscale.online.operators import Operators
from osmoscale.online.rom import Rom
from osmoscale.online.tolerances import form_tolerances, is_perturbed
from osmoscale.training.acceleration.samples import stored_rom
from osmoscale.training.campaign import Campaign
from osmoscale.training.osmosis import OsmosisModel, inner_products
from osmoscale.training.reduction.operators import reduced_operators
from osmoscale.training.reduction.perturbation import Perturbation
from osmoscale.training.reduction.rounding import least_form_tolerances
from osmoscale.training.reduction.sampled_coefficients import CoefficientFamily, families
from osmoscale.version import VERSION

# A ROM records the versions of those that are installed.
PACKAGES = ("numpy", "scipy", "distributed", "zarr", "dolfinx-solver-real", "fenics-dolfinx", "fenics-ffcx")
POD_NOISE = 1 / 8  # of the least tolerance in single precision: smaller singular values are the snapshots' rounding


def reduce(
    session: engine.Session, campaign: Campaign, snapshots: engine.Snapshots, pod_tolerance: float, ei_tolerance: float
) -> Rom:
    """Build the large ROM of these snapshots. Whatever an earlier run has finished of it is reused."""
    problem = campaign.problem
    are_rounded = campaign.config.snapshots.precision == "single"
    coefficients = families(problem, are_rounded=are_rounded)

    with session.stage("pod"):
        products = inner_products(problem)
        noise = POD_NOISE * campaign.least_tolerance if are_rounded else 0.0
        bases = pod_of_fields(session, snapshots, products, pod_tolerance, noise)

    with session.stage("interpolation"):
        tolerances = form_tolerances(pod_tolerance, ei_tolerance, problem, len(snapshots))
        if are_rounded:
            tolerances = _above_rounding(session, snapshots, coefficients, tolerances, ei_tolerance)
        if is_perturbed(problem, len(snapshots)):
            coefficients = _perturbed(coefficients, bases["displacement"].modes, tolerances[Form.CURVATURE_LOAD])
        marks = {form: family.mark for family in coefficients for form in family.widths}
        interpolants = interpolate(session, snapshots, coefficients, tolerances, marks)

    with session.stage("projection"):
        inputs = _digest_of_inputs(problem, pod_tolerance, bases, interpolants)
        operators = _saved_operators(session, inputs)
        if operators is None:
            operators = reduced_operators(
                session, snapshots, coefficients, products, bases, interpolants, pod_tolerance
            )

    info = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": _versions(),
        "configuration": campaign.config.as_used(),
        "inputs": inputs,
        "trajectories": len(snapshots),
        "skipped": snapshots.failures,
        "pod_tolerance": pod_tolerance,
        "ei_tolerance": ei_tolerance,
        "c6_tolerance": tolerances[Form.CURVATURE_LOAD],
        "validation": None,
        "calibration": None,
    }
    return Rom(problem, operators, info)


def _above_rounding(
    session: engine.Session,
    snapshots: engine.Snapshots,
    coefficients: list[CoefficientFamily],
    tolerances: dict[str, float],
    ei_tolerance: float,
) -> dict[str, float]:
    """Raise the forms' `tolerances` to what single precision allows, with a note where that is above `ei_tolerance`."""
    floors = least_form_tolerances(session, snapshots, coefficients)
    limited = [f"{form} to {floor:.1e}" for form, floor in sorted(floors.items()) if floor > ei_tolerance]
    if limited:
        session.say(f"Note: single precision limits the EI of {', '.join(limited)}.")
    return {form: max(tolerance, floors[form]) for form, tolerance in tolerances.items()}


def _perturbed(
    coefficients: list[CoefficientFamily], displacement_modes: np.ndarray, strain: float
) -> list[CoefficientFamily]:
    """Return the two families, with the membrane's on states whose tangents are perturbed by about `strain`."""
    in_cell, on_membrane = coefficients
    perturbation = Perturbation.along(displacement_modes, on_membrane.problem.mesh, strain)
    return [in_cell, replace(on_membrane, perturbation=perturbation)]


def _digest_of_inputs(
    problem: Problem, pod_tolerance: float, bases: dict[str, engine.Basis], interpolants: dict[str, engine.Interpolant]
) -> str:
    """Return a digest of all that the operators are made from, by which a saved ROM is recognised."""
    arrays = []
    for basis in bases.values():
        arrays += [basis.modes, basis.singular_values]
    for interpolant in interpolants.values():
        arrays += [interpolant.points, interpolant.matrix, interpolant.errors]
    settings = list(OsmosisModel(problem).settings.items())  # as a list, since the order of the shapes counts
    return digest(VERSION, settings, pod_tolerance, problem.length, *arrays)


def _saved_operators(session: engine.Session, inputs: str) -> Operators | None:
    """Return the operators of a large ROM with these inputs: from `rom.npz`, or from the store if that was shrunk."""
    large = storage.load_if_made_from(session.folder / "rom.npz", inputs)
    if large is None:
        large = stored_rom(session.objects, inputs)
    return large.operators if large else None


def _versions() -> dict[str, str]:
    """Return the versions of osmoscale, of Python, and of those `PACKAGES` that are installed."""
    versions = {"osmoscale": VERSION, "python": python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
