"""The commands that use a ROM. Apart from pictures and exports, the plain install serves them."""

import argparse
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from osmoscale import api
from osmoscale.cli.arguments import PLOT_SUFFIXES, AddCommand, assignments
from osmoscale.cli.printing import add_json, show
from osmoscale.errors import InputError, suggestion
from osmoscale.host.extras import needs
from osmoscale.host.files import replacing
from osmoscale.host.progress import Bar, say
from osmoscale.model.parameters import ParameterSpace
from osmoscale.model.tables import read_table
from osmoscale.online import storage
from osmoscale.online import sweep as sweeping
from osmoscale.online.public_model import PublicModel
from osmoscale.online.reduced_model import ReducedModel
from osmoscale.online.solution import Solvable

MAX_SWEEP = 10_000_000  # rows of a grid
PRINTED_TIMES = 5  # that `solve` shows by default
COLUMN_WIDTH = 17  # characters, in what `solve` prints


def register(add_command: AddCommand) -> None:
    """Add the commands of this module, with their arguments."""
    _add_solve_arguments(add_command(solve))
    _add_sweep_arguments(add_command(sweep))
    _add_export_arguments(add_command(export))


def _add_solve_arguments(parser: argparse.ArgumentParser) -> None:
    _add_shared_arguments(parser)
    _add_full_order(parser)
    add_json(parser)


def _add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    _add_shared_arguments(parser, values_help="also NAME=LOW:HIGH:COUNT")
    add = parser.add_argument
    add("--table", "--file", type=Path, metavar="FILE.csv", help="the parameters, instead of a grid")
    add("--points", type=int, metavar="N", help="sweep each parameter that is not named over its range, at N points")
    add("--out", type=Path, metavar="FILE.csv", help="default: stdout")
    add("--plot", type=Path, metavar="FILE.png", help="also draw one output")
    add("--plot-output", choices=[*sweeping.OUTPUTS, "membrane_area"], default="variance")
    add("--membrane-area", action="store_true", help="add a last column with the membrane's area (in 2D, its length)")


def _add_export_arguments(parser: argparse.ArgumentParser) -> None:
    _add_shared_arguments(parser)
    _add_full_order(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, action="append", metavar="FILE", help=".pvd, .png or .gif; may be repeated")
    add("--trajectory", type=int, metavar="N", help="this stored trajectory of a campaign folder or store instead")


def _add_shared_arguments(parser: argparse.ArgumentParser, values_help: str | None = None) -> None:
    """Add the arguments that say which model to solve, for which parameters, and at which times."""
    add = parser.add_argument
    add("rom", type=Path, metavar="ROM", help="rom.npz, its campaign folder, or emulator.npz")
    add("values", nargs="*", metavar="NAME=VALUE", help=values_help)
    add("--times", type=_parse_times, metavar="T,T,...", help="the times to give results at")
    add("--no-conservative", action="store_true", help="drop the exact mass row")


def _add_full_order(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--full-order", action="store_true", help="use the full-order solver; ROM may then be a CAMPAIGN.toml"
    )


def _parse_times(text: str) -> list[float]:
    """Return the numbers in a value of --times."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write times as 0.25,0.5") from None


def _by_name(values: list[str]) -> dict[str, str]:
    """Return the text that the arguments NAME=VALUE give for each parameter."""
    return assignments(values, "parameter once, as in alpha=0.5")


def _load_model(options: argparse.Namespace) -> Solvable:
    """Return the ROM or the emulator that is asked for; or, with --full-order, the solver of its problem."""
    is_campaign = options.rom.suffix.lower() == ".toml"
    if is_campaign and not options.full_order:
        raise InputError(f"{options.rom} is a campaign file. Add --full-order to solve it as it is, or train it first.")
    if not options.full_order:
        return storage.load(options.rom)
    return api.full_order_of(options.rom if is_campaign else ReducedModel(storage.load(options.rom)))


def _parameters(model: Solvable, values: list[str]) -> dict[str, float]:
    """Return the model's varying parameters by name, checked and in its order, from the arguments NAME=VALUE."""
    space = model.problem.space
    row = space.row(_by_name(values))
    return dict(zip(space.names, row.tolist()))


def solve(options: argparse.Namespace) -> None:
    """Solve a ROM or the full-order model once, and print its outputs."""
    model = _load_model(options)
    parameters = _parameters(model, options.values)
    grid = model.problem.grid
    if options.times:
        times = sweeping.output_times(grid, options.times)
    elif options.json:
        times = grid.times
    else:
        times = grid.even_times(PRINTED_TIMES)

    solution = PublicModel(model).solve(**parameters, conservative=not options.no_conservative).at(times)
    columns = {name: getattr(solution, name).tolist() for name in ("times", *sweeping.OUTPUTS)}

    lines = {"time": _in_columns(list(sweeping.OUTPUTS))}
    for index, time in enumerate(columns["times"]):
        lines[f"{time:.6g}"] = _in_columns([f"{columns[name][index]:.10g}" for name in sweeping.OUTPUTS])
    show(options, {"parameters": parameters, **columns}, lines)


def _in_columns(cells: list[str]) -> str:
    """Return one line of a table whose columns are equally wide."""
    return "".join(cell.ljust(COLUMN_WIDTH) for cell in cells).rstrip()


def sweep(options: argparse.Namespace) -> None:
    """Write a ROM's outputs over a grid or a table of parameters as CSV."""
    model = storage.load(options.rom)
    space = model.problem.space
    grid = model.problem.grid
    _check_sweep_options(options)
    if options.table:
        table = model.checked(read_table(options.table, space))
    else:
        table = model.checked(_parameter_grid(space, options.values, options.points))
    times = sweeping.output_times(grid, options.times or [grid.end])

    if options.plot:  # what would prevent the plot is found before the work
        if options.plot.suffix.lower() not in PLOT_SUFFIXES:
            raise InputError(f"Cannot plot to {options.plot}. End the name in .png, .pdf or .svg.")
        with needs("plot"):
            from osmoscale.report.sweep_plot import plot_sweep

    with Bar("sweep", len(table)) as bar, _text_output(options.out) as file:
        diverged, plotted = sweeping.sweep(
            model,
            table,
            times,
            file,
            bar.advance,
            conservative=not options.no_conservative,
            membrane_area=options.membrane_area,
            keep=options.plot_output if options.plot else None,
        )
    if diverged:
        say(f"Warning: the ROM diverged for {diverged} of {len(table)} rows; the status column marks them.")

    if options.plot:
        parameters = dict(zip(space.names, table.T))
        plot_sweep(options.plot, parameters, times, options.plot_output, plotted, space.logarithmic)


def _check_sweep_options(options: argparse.Namespace) -> None:
    """Refuse a table together with a grid, and an output that is a folder or would replace an input."""
    if options.table and (options.values or options.points):
        raise InputError("Give either --table or a grid, not both.")

    inputs = [path for path in (options.rom, options.table) if path]
    outputs = [path for path in (options.out, options.plot) if path]
    for output in outputs:
        if output.is_dir() or any(output.resolve() == path.resolve() for path in inputs):
            raise InputError(f"Cannot write to {output}, which is a folder or an input. Choose another name.")


@contextmanager
def _text_output(path: Path | None) -> Iterator[TextIO]:
    """Open a text file that takes the place of `path` once it is whole; or, without a path, give stdout."""
    if not path:
        yield sys.stdout
        return

    with replacing(path) as binary:
        file = io.TextIOWrapper(binary, "utf-8", newline="")
        try:
            yield file
        finally:
            file.flush()


class _Axis(NamedTuple):
    """The values that one parameter takes in a sweep's grid."""

    low: float
    high: float
    points: int

    def values(self, is_log: bool) -> np.ndarray:
        """Return them evenly spaced: in the logarithm if `is_log` and both ends are positive, and otherwise plainly."""
        if is_log and min(self.low, self.high) > 0:
            return np.geomspace(self.low, self.high, self.points)
        return np.linspace(self.low, self.high, self.points)


def _parameter_grid(space: ParameterSpace, values: list[str], points: int | None) -> np.ndarray:
    """Return all combinations of the parameters' values, (rows, varying). The last parameter changes fastest.

    A parameter that the arguments `values` do not name runs over its whole range, at so many `points`.
    """
    texts = {}
    if points is not None:
        texts = {name: f"{low}:{high}:{points}" for name, (low, high) in zip(space.names, space.box)}
    texts |= _by_name(values)
    for name in texts:
        if name not in space.ranges:
            raise InputError(f"Unknown parameter {name!r}. {suggestion(name, space.names)}")

    axes = {name: _parse_axis(name, text) for name, text in texts.items()}
    # These raise if a parameter is missing, or cannot take the value at one of the ends.
    space.row({name: axis.low for name, axis in axes.items()})
    space.row({name: axis.high for name, axis in axes.items()})

    counts = [axes[name].points for name in space.names]
    if min(counts, default=1) < 1 or prod(counts) > MAX_SWEEP:
        raise InputError(
            f"A sweep takes 1 to {MAX_SWEEP:,} rows, not {' x '.join(map(str, counts))}. Change the counts."
        )

    ticks = [axes[name].values(name in space.logarithmic) for name in space.names]
    columns = np.meshgrid(*ticks, indexing="ij")
    return np.reshape(columns, (len(counts), prod(counts))).T


def _parse_axis(name: str, text: str) -> _Axis:
    """Read one number, or LOW:HIGH:COUNT, as the axis of the parameter `name`."""
    try:
        low, high, count = text.split(":") if ":" in text else (text, text, "1")
        return _Axis(float(low), float(high), int(count))
    except ValueError:
        raise InputError(f"Cannot read {name}={text}. Write {name}=0.5 or {name}=LOW:HIGH:COUNT.") from None


def export(options: argparse.Namespace) -> None:
    """Write a solution or a stored trajectory for ParaView, or as pictures."""
    with needs("plot"):
        from osmoscale.report import export as exporting
        from osmoscale.report.series import solution_series, stored_series

    if options.trajectory is None:
        model = _load_model(options)
        parameters = _parameters(model, options.values)
        solution = PublicModel(model).solve(**parameters, conservative=not options.no_conservative)
        series = solution_series(model.problem, solution)
    elif options.values or options.full_order:
        raise InputError("--trajectory gives a stored solve. Leave out the parameters and --full-order.")
    else:
        with needs("train"):
            from osmoscale.engine.storage.location import store_at

        series, _ = stored_series(store_at(options.rom), options.trajectory)

    for path in options.out:
        exporting.export(series, path, options.times)
        print(path)
