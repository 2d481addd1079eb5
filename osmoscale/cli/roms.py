"""The commands that use a ROM. Apart from pictures and exports, the plain install serves them."""

import argparse
import io
import sys
from contextlib import ExitStack
from math import prod
from pathlib import Path

import numpy as np

from osmoscale import api
from osmoscale.cli.arguments import assignments
from osmoscale.cli.printing import Command, add_json, show
from osmoscale.errors import InputError, suggestion
from osmoscale.host.extras import needs
from osmoscale.host.files import replacing
from osmoscale.host.progress import Bar, say
from osmoscale.model.tables import read_table
from osmoscale.online import storage
from osmoscale.online import sweep as sweeping
from osmoscale.online.public_model import PublicModel
from osmoscale.online.rom import ReducedModel
from osmoscale.online.solution import Solvable

MAX_SWEEP = 10_000_000


def register(command: Command) -> None:
    parsers = {run: command(run) for run in (solve, sweep, export)}
    for run, parser in parsers.items():
        add = parser.add_argument
        add("rom", type=Path, metavar="ROM", help="rom.npz, its campaign folder, or emulator.npz")
        add("values", nargs="*", metavar="NAME=VALUE", help="also NAME=LOW:HIGH:COUNT" if run is sweep else None)
        add("--times", type=_times, metavar="T,T,...", help="the times to give results at")
        add("--no-conservative", action="store_true", help="drop the exact mass row")
        if run is not sweep:
            add("--full-order", action="store_true", help="use the full-order solver; ROM may then be a CAMPAIGN.toml")
    add_json(parsers[solve])
    add = parsers[sweep].add_argument
    add("--table", "--file", type=Path, metavar="FILE.csv", help="the parameters, instead of a grid")
    add("--points", type=int, metavar="N", help="sweep each parameter that is not named over its range, at N points")
    add("--out", type=Path, metavar="FILE.csv", help="default: stdout")
    add("--plot", type=Path, metavar="FILE.png", help="also draw one output")
    add("--plot-output", choices=[*sweeping.OUTPUTS, "membrane_area"], default="variance")
    add("--membrane-area", action="store_true", help="add a last column with the membrane's area (in 2D, its length)")
    add = parsers[export].add_argument
    add("--out", type=Path, required=True, action="append", metavar="FILE", help=".pvd, .png or .gif; may be repeated")
    add("--trajectory", type=int, metavar="N", help="this stored trajectory of a campaign folder or store instead")


def _times(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write times as 0.25,0.5") from None


def _named(values: list[str]) -> dict[str, str]:
    return assignments(values, "parameter once, as in alpha=0.5")


def _model(options: argparse.Namespace) -> Solvable:
    is_campaign = options.rom.suffix.lower() == ".toml"
    if is_campaign and not options.full_order:
        raise InputError(f"{options.rom} is a campaign file. Add --full-order to solve it as it is, or train it first.")
    if not options.full_order:
        return storage.load(options.rom)
    return api.full_order_of(options.rom if is_campaign else ReducedModel(storage.load(options.rom)))


def _row(rom: Solvable, values: list[str]) -> dict[str, float]:
    return dict(zip(rom.problem.space.names, rom.problem.space.row(_named(values)).tolist()))


def solve(options: argparse.Namespace) -> None:
    """Solve a ROM or the full-order model once, and print its outputs."""
    rom = _model(options)
    parameters, grid = _row(rom, options.values), rom.problem.grid
    times = grid.times if options.json else grid.even_times(5)
    if options.times:
        times = sweeping.output_times(grid, options.times)
    solution = PublicModel(rom).solve(**parameters, conservative=not options.no_conservative).at(times)
    columns = {name: getattr(solution, name).tolist() for name in ("times", *sweeping.OUTPUTS)}
    lines = {"time": "".join(f"{name:<17}" for name in sweeping.OUTPUTS).rstrip()}
    for time, *outputs in zip(*columns.values()):
        lines[f"{time:.6g}"] = "".join(f"{value:<17.10g}" for value in outputs).rstrip()
    show(options, {"parameters": parameters, **columns}, lines)


def sweep(options: argparse.Namespace) -> None:
    """Write a ROM's outputs over a grid or a table of parameters as CSV."""
    rom = storage.load(options.rom)
    if options.table and (options.values or options.points):
        raise InputError("Give either --table or a grid, not both.")
    for written in filter(None, (options.out, options.plot)):
        if written.is_dir() or written.resolve() in (path.resolve() for path in (options.rom, options.table) if path):
            raise InputError(f"Cannot write to {written}, which is a folder or an input. Choose another name.")
    table = rom.checked(
        read_table(options.table, rom.problem.space) if options.table else _grid(rom, options.values, options.points)
    )
    times = sweeping.output_times(rom.problem.grid, options.times or [rom.problem.grid.end])
    if options.plot:
        if options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"Cannot plot to {options.plot}. End the name in .png, .pdf or .svg.")
        with needs("plot"):
            from osmoscale.report.sweep_plot import plot_sweep
    with ExitStack() as stack:
        bar, file = stack.enter_context(Bar("sweep", len(table))), sys.stdout
        if options.out:
            file = io.TextIOWrapper(stack.enter_context(replacing(options.out)), "utf-8", newline="")
            stack.callback(file.flush)
        keep = options.plot_output if options.plot else None
        diverged, kept = sweeping.sweep(
            rom,
            table,
            times,
            file,
            bar.advance,
            conservative=not options.no_conservative,
            membrane_area=options.membrane_area,
            keep=keep,
        )
    if diverged:
        say(f"Warning: the ROM diverged for {diverged} of {len(table)} rows; the status column marks them.")
    if options.plot:
        plot_sweep(
            options.plot,
            dict(zip(rom.problem.space.names, table.T)),
            times,
            options.plot_output,
            kept,
            rom.problem.space.logarithmic,
        )


def _grid(rom: storage.Model, values: list[str], points: int | None) -> np.ndarray:
    space = rom.problem.space
    named = {name: f"{low}:{high}:{points}" for name, (low, high) in zip(space.names, space.box) if points is not None}
    named |= _named(values)
    for name in named.keys() - space.ranges.keys():
        raise InputError(f"Unknown parameter {name!r}. {suggestion(name, space.names)}")
    specifications = {}
    for name, text in named.items():
        try:
            low, high, count = text.split(":") if ":" in text else (text, text, "1")
            specifications[name] = float(low), float(high), int(count)
        except ValueError:
            raise InputError(f"Cannot read {name}={text}. Write {name}=0.5 or {name}=LOW:HIGH:COUNT.") from None
    for end in (0, 1):
        space.row({name: specification[end] for name, specification in specifications.items()})
    counts = [specifications[name][2] for name in space.names]
    if min(counts, default=1) < 1 or prod(counts) > MAX_SWEEP:
        raise InputError(
            f"A sweep takes 1 to {MAX_SWEEP:,} rows, not {' x '.join(map(str, counts))}. Change the counts."
        )

    def axis(name: str) -> np.ndarray:
        is_log = name in space.logarithmic and min(specifications[name]) > 0
        return np.geomspace(*specifications[name]) if is_log else np.linspace(*specifications[name])

    axes = np.meshgrid(*map(axis, space.names), indexing="ij")
    return np.reshape(axes, (len(counts), prod(counts))).T


def export(options: argparse.Namespace) -> None:
    """Write a solution or a stored trajectory for ParaView, or as pictures."""
    with needs("plot"):
        from osmoscale.report import export as exporting
        from osmoscale.report.series import reduced_series, stored_series

    if options.trajectory is None:
        rom = _model(options)
        series = reduced_series(
            rom.problem, PublicModel(rom).solve(**_row(rom, options.values), conservative=not options.no_conservative)
        )
    elif options.values or options.full_order:
        raise InputError("--trajectory gives a stored solve. Leave out the parameters and --full-order.")
    else:
        with needs("train"):
            from osmoscale.engine.storage.location import store_at

        series, _ = stored_series(store_at(options.rom), options.trajectory)
    for path in options.out:
        exporting.export(series, path, options.times)
        print(path)
