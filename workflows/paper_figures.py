"""The pictures of reproduce_paper.py. Each function draws one experiment's results, and saves them as PNG."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import osmoscale

# What `osmoscale.validate` returned, by POD tolerance, EI tolerance, and whether the mass row was exact.
Validations = dict[tuple[float, float, bool], dict[str, Any]]


def trajectory(rom: osmoscale.ReducedModel, u: np.ndarray, displacement: np.ndarray, path: Path) -> None:
    """Draw one trajectory at five times: u on the moving cell, and then each field on the reference mesh.

    `u` is (times, nodes), and `displacement` is (times, nodes, 2).
    """
    rows = [
        ("u, moving", u, True),
        ("û", u, False),
        ("(Ψ − id)₁", displacement[..., 0], False),
        ("(Ψ − id)₂", displacement[..., 1], False),
    ]
    steps = np.linspace(0, len(u) - 1, 5).round().astype(int)

    figure, grid = _figure(len(rows), len(steps), size=(10.5, 7.4), sharex="row", sharey="row")
    for panels, (label, field, is_moving) in zip(grid, rows):
        limits = {"vmin": field.min(), "vmax": field.max()}
        for axes, step in zip(panels, steps):
            points = rom.points + displacement[step] if is_moving else rom.points
            image = axes.tripcolor(*points.T, rom.cells, field[step], shading="gouraud", **limits)
            axes.set(aspect="equal", title=f"t = {rom.times[step]:g}", xlabel="x")
        panels[0].set_ylabel("y")
        figure.colorbar(image, ax=panels, label=label, aspect=10)
    figure.savefig(path)


def singular_values(values_by_field: dict[str, list[float]], path: Path) -> None:
    """Draw the decay of each field's singular values."""
    figure, axes = _figure(1, 1, size=(5.5, 3.6))
    for name, values in values_by_field.items():
        axes.semilogy(np.arange(1, len(values) + 1), values, label=name)
    axes.set(xlabel="mode", ylabel="singular value", ylim=(1e-8, 1e2))
    axes.legend()
    figure.savefig(path)


def sizes(rows: list[dict[str, Any]], path: Path) -> None:
    """Draw the tolerance against the size of each basis, and of each interpolant.

    Each row holds a "tolerance", and the sizes at it by name.
    """
    tolerances = [row["tolerance"] for row in rows]
    names = [name for name in rows[0] if name != "tolerance"]

    figure, (bases, interpolants) = _figure(1, 2, size=(9, 3.6))
    for name in names:
        is_coefficient = name[-1].isdigit()  # c1 to c7
        axes = interpolants if is_coefficient else bases
        axes.semilogy([row[name] for row in rows], tolerances, ".-", label=name.replace("_", " "))
    bases.set(xlabel="dimension", ylabel="POD tolerance")
    bases.legend()
    interpolants.set(xlabel="interpolation points", ylabel="EI tolerance")
    interpolants.legend()
    figure.savefig(path)


def tolerance_maps(validations: Validations, tolerances: list[float], out: Path) -> None:
    """Draw the errors, the mass drift and the speed-up over both tolerances, as three pictures in the folder `out`."""
    # Each panel has a quantity of the validation, whether the mass row is exact, and a label.
    pictures = {
        "errors": [
            ("concentration", True, "error in û"),
            ("transformation", True, "error in Ψ"),
        ],
        "mass": [
            ("mass_drift", True, "mass drift with the exact row"),
            ("mass_drift", False, "mass drift without the exact row"),
        ],
        "speedup": [
            ("speedup", True, "speed-up with the exact row"),
            ("speedup", False, "speed-up without the exact row"),
        ],
    }
    for name, contents in pictures.items():
        number_format = ".0f" if name == "speedup" else ".1e"
        figure, panels = _figure(1, 2, size=(9.5, 3.6))
        for axes, (quantity, conservative, label) in zip(panels, contents):
            table = _table(validations, tolerances, quantity, conservative)
            image = axes.imshow(table, norm=LogNorm(), cmap="summer", aspect="auto")
            figure.colorbar(image, label=label)
            _annotate(axes, table, tolerances, number_format)
        figure.savefig(out / f"{name}.png")


def variance(variances: np.ndarray, times: list[float], path: Path) -> None:
    """Draw the variance of u over both shape parameters, with a panel for each time. `variances` is (times, δ₁, δ₂)."""
    deltas = np.linspace(0, 1, variances.shape[1])

    figure, panels = _figure(1, len(times), size=(10.5, 3.2), sharey=True)
    for axes, values, time in zip(panels, variances, times):
        image = axes.pcolormesh(deltas, deltas, values.T, vmin=0, vmax=variances.max())
        axes.set(xlabel="δ₁", ylabel="δ₂", title=f"t = {time:g}")
    figure.colorbar(image, ax=panels, label="variance of u")
    figure.savefig(path)


def _figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    """Return a figure of `size` inches, and its grid of axes."""
    figure = Figure(figsize=size, dpi=90, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def _table(validations: Validations, tolerances: list[float], quantity: str, conservative: bool) -> np.ndarray:
    """Return one quantity, (EI tolerances, POD tolerances). Where any solve diverged, the errors are NaN."""

    def entry(pod_tolerance: float, ei_tolerance: float) -> float:
        validation = validations[pod_tolerance, ei_tolerance, conservative]
        if validation["diverged"] and quantity != "speedup":
            return np.nan
        return validation[quantity]

    return np.array([[entry(pod, ei) for pod in tolerances] for ei in tolerances])


def _annotate(axes: Axes, table: np.ndarray, tolerances: list[float], number_format: str) -> None:
    """Write each entry of the table on its colour, and the tolerances along both axes."""
    for (row, column), value in np.ndenumerate(table):
        text = "diverged" if np.isnan(value) else format(value, number_format)
        axes.text(column, row, text, ha="center", va="center", fontsize=9)

    labels = [f"{tolerance:g}" for tolerance in tolerances]
    axes.set_xticks(range(len(labels)), labels)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel="POD tolerance", ylabel="EI tolerance")
