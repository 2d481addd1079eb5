"""The pictures of reproduce_paper.py."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import osmoscale


def _figure(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), dpi=90, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def trajectory(rom: osmoscale.ReducedModel, u: np.ndarray, displacement: np.ndarray, path: Path) -> None:
    figure, grid = _figure(4, 5, 10.5, 7.4, sharex="row", sharey="row")
    rows = [
        ("u, moving", u),
        ("û", u),
        ("(Ψ − id)₁", displacement[..., 0]),
        ("(Ψ − id)₂", displacement[..., 1]),
    ]
    for panels, (label, field) in zip(grid, rows):
        for axes, step in zip(panels, np.linspace(0, len(u) - 1, 5).round().astype(int)):
            points = rom.points + displacement[step] * ("moving" in label)
            limits = {"vmin": field.min(), "vmax": field.max()}
            image = axes.tripcolor(*points.T, rom.cells, field[step], shading="gouraud", **limits)
            axes.set(aspect="equal", title=f"t = {rom.times[step]:g}", xlabel="x")
        panels[0].set_ylabel("y")
        figure.colorbar(image, ax=panels, label=label, aspect=10)
    figure.savefig(path)


def singular_values(values: dict[str, list[float]], path: Path) -> None:
    figure, axes = _figure(1, 1, 5.5, 3.6)
    for name, decay in values.items():
        axes.semilogy(np.arange(1, len(decay) + 1), decay, label=name)
    axes.set(xlabel="mode", ylabel="singular value", ylim=(1e-8, 1e2))
    axes.legend()
    figure.savefig(path)


def sizes(rows: list[dict[str, Any]], path: Path) -> None:
    figure, (bases, interpolants) = _figure(1, 2, 9, 3.6)
    for name in list(rows[0])[1:]:
        axes = interpolants if name[-1].isdigit() else bases
        axes.semilogy(
            [row[name] for row in rows],
            [row["tolerance"] for row in rows],
            ".-",
            label=name.replace("_", " "),
        )
    bases.set(xlabel="dimension", ylabel="POD tolerance")
    interpolants.set(xlabel="interpolation points", ylabel="EI tolerance")
    bases.legend()
    interpolants.legend()
    figure.savefig(path)


def tolerance_maps(verdicts: dict[tuple[float, float, bool], Any], tolerances: list[float], out: Path) -> None:
    """Tables in colour over both tolerances. A pair at which any solve diverged has no error."""
    rows = {True: "with the exact row", False: "without the exact row"}
    pictures = {
        "errors": [("concentration", True, "error in û"), ("transformation", True, "error in Ψ")],
        "mass": [("mass_drift", exact, f"mass drift {text}") for exact, text in rows.items()],
        "speedup": [("speedup", exact, f"speed-up {text}") for exact, text in rows.items()],
    }
    ticks = range(len(tolerances)), [f"{tolerance:g}" for tolerance in tolerances]
    for name, maps in pictures.items():
        figure, panels = _figure(1, 2, 9.5, 3.6)
        for axes, (key, exact, label) in zip(panels, maps):
            table = [[verdicts[pod, ei, exact] for pod in tolerances] for ei in tolerances]
            values = np.array(
                [[np.nan if v["diverged"] and name != "speedup" else v[key] for v in row] for row in table]
            )
            figure.colorbar(axes.imshow(values, norm=LogNorm(), cmap="summer", aspect="auto"), label=label)
            for (row, column), value in np.ndenumerate(values):
                text = "diverged" if np.isnan(value) else f"{value:.0f}" if name == "speedup" else f"{value:.1e}"
                axes.text(column, row, text, ha="center", va="center", fontsize=9)
            axes.set_xticks(*ticks)
            axes.set_yticks(*ticks)
            axes.set(xlabel="POD tolerance", ylabel="EI tolerance")
        figure.savefig(out / f"{name}.png")


def variance(surfaces: np.ndarray, times: list[float], path: Path) -> None:
    figure, panels = _figure(1, len(times), 10.5, 3.2, sharey=True)
    deltas = np.linspace(0, 1, surfaces.shape[1])
    for axes, surface, time in zip(panels, surfaces, times):
        image = axes.pcolormesh(deltas, deltas, surface.T, vmin=0, vmax=surfaces.max())
        axes.set(xlabel="δ₁", ylabel="δ₂", title=f"t = {time:g}")
    figure.colorbar(image, ax=panels, label="variance of u")
    figure.savefig(path)
