"""Whole campaigns: time and memory as the trajectories and the mesh grow. Name the parts to run, or none for all.

`grids` needs 8 GB of disk under TMPDIR, and `million` 10 GB.
"""

import os
import sys
from pathlib import Path
from typing import Any
from unittest import mock

from harness import ROOT, median_seconds, run_parts, show, train, without_online
from threadpoolctl import threadpool_limits

import osmoscale
from osmoscale import engine

BARE = "validation.count=0"


def time_rom(name: str, folder: Path) -> None:
    rom = osmoscale.load_rom(folder)
    table = engine.sample(list(rom.parameter_ranges.values()), "random", 1024, corners=False)
    with threadpool_limits(1):
        one = median_seconds(lambda: rom.solve(**dict(zip(rom.parameter_names, table[0]))), 101)
        each = median_seconds(lambda: rom.solve_many(table, allow_diverged=True), 3) / len(table)
    sizes = [*rom.dimensions.values()], sum(rom.interpolation_points.values())
    print(f"ROM of {name} {sizes}: one solve {1e3 * one:.1f} ms, each of many {1e3 * each:.2f} ms")


def show_reduction(summary: dict[str, Any]) -> None:
    seconds = summary["seconds"]
    reduction = seconds["pod"] + seconds["interpolation"] + seconds["projection"]
    print(f"  reduction over snapshots: {reduction / seconds['snapshots']:.2f}", flush=True)


def reduction(folder: Path) -> None:
    """Against the snapshots: at the paper's tolerances, and at those of beyond_paper.toml."""
    for name in ("paper.toml", "beyond_paper.toml"):
        summary = train(folder / name, BARE, flags=(str(without_online(name, folder)), "--workers", "2"))
        show(name, summary)
        show_reduction(summary)


def grids(folder: Path) -> None:
    small = train(folder / "3", BARE)
    show("3^4", small)
    time_rom("3^4", folder / "3")
    large = train(folder / "5", BARE, "training.points=5")
    show("5^4", large)
    print(f"  over 3^4: {large['wall'] / small['wall']:.2f}")


def million(folder: Path) -> None:
    thousand = train(folder / "1000", BARE, "mesh.nodes=300", "training.sampling=sobol", "training.count=1000")
    show("1,000 trajectories", thousand)
    large = train(folder / "10000", BARE, "mesh.nodes=300", "training.points=10")
    show("10^4", large)
    memory = {
        who: round(size / thousand["peak_memory_bytes"][who], 2) for who, size in large["peak_memory_bytes"].items()
    }
    print(f"  ratios: time per trajectory {large['wall'] / 10 / thousand['wall']:.2f}, memory {memory}")
    print(f"  report: {(folder / '10000' / 'report.html').stat().st_size / 1e6:.2f} MB")


def fine(folder: Path) -> None:
    """16 trajectories on 40,000 nodes within 2 GB a worker; its ROM against that of the paper's mesh."""
    flags = ("--workers", "2", "--memory-limit", "2GB")
    show("40,000 nodes", train(folder / "fine", BARE, "mesh.nodes=40000", "training.points=2", flags=flags))
    print(f"  workers restarted: {(folder / 'fine' / 'logs' / 'workers.log').read_text().count('Restarting')}")
    train(folder / "coarse", BARE, "training.points=2")
    time_rom("2^4 on 40,000 nodes", folder / "fine")
    time_rom("2^4", folder / "coarse")


def accuracy(folder: Path) -> None:
    """Errors at 100 unseen parameters: the paper's campaign for three seeds."""
    for seed in range(3):
        show(
            f"paper.toml, seed {seed}",
            train(folder / "disk", "validation.count=100", f"validation.seed={seed}"),
        )


def processors(folder: Path) -> None:
    """One campaign with the round-off of three kinds of processor, by OpenBLAS's kernels for them."""
    tight = "reduction.pod_tolerance=5e-6", "reduction.ei_tolerance=5e-5"
    sample = "training.sampling=sobol", "training.count=144", "training.density=arcsine", "validation.count=100"
    for kind in ("Haswell", "Sandybridge", "Nehalem"):
        with mock.patch.dict(os.environ, OPENBLAS_CORETYPE=kind):
            show(kind, train(folder / kind, *tight, *sample))


def ball(folder: Path) -> None:
    show(
        "ball.toml",
        train(folder, flags=(str(ROOT / "workflows" / "ball.toml"), "--workers", "2", "--memory-limit", "2GB")),
    )


if __name__ == "__main__":
    run_parts(sys.argv[1:], reduction, grids, million, fine, accuracy, processors, ball)
