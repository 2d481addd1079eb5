"""`report.html`: one page that needs nothing but itself."""

import base64
import io
import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from osmoscale.engine.snapshots import failure_of
from osmoscale.engine.storage.location import locate
from osmoscale.engine.storage.objects import Objects, ReadRetry
from osmoscale.engine.storage.store import Store
from osmoscale.errors import DamageError, FormatError
from osmoscale.host import incidents
from osmoscale.host.files import replacing
from osmoscale.host.progress import format_bytes, format_seconds
from osmoscale.model.quadrature import Quadrature
from osmoscale.online import storage
from osmoscale.online.reduced_model import ReducedModel
from osmoscale.online.rom import Rom
from osmoscale.online.solution import Solution
from osmoscale.report import figures
from osmoscale.report.outline import outline_picture
from osmoscale.report.series import Series, solution_series, stored_series
from osmoscale.report.trust import judge_folder
from osmoscale.report.whole_error import cells_of
from osmoscale.training.discretization.whole_error import notes_on_fields
from osmoscale.training.summary import summary_of_files
from osmoscale.training.validation.comparison import Comparison
from osmoscale.training.validation.results import load_validation

MAX_FAILURES = 50  # that the page lists; the log has all


class _Evolution(NamedTuple):
    """One stored trajectory beside the ROM's, as the page shows it."""

    parameters: str
    pictures: list[Figure]
    volume: Figure
    diverged: bool  # whether the ROM did


def write_report(folder: Path, objects: Objects | None = None) -> Path:
    """Write the `report.html` of a campaign folder, and return its path.

    A session passes its `objects`, since locating them again would not wait out an outage.
    """
    objects = objects or locate(folder)
    rom = storage.load_rom_only(folder / "rom.npz")
    summary = summary_of_files(folder)
    validation = load_validation(folder, rom)
    comparison = validation.inside if validation else None
    verdict = validation.verdict() if validation else None

    failures = [{"store": "training", **failure} for failure in rom.info["skipped"]]
    failures += _unseen_failures(objects, "validation", comparison)
    failures += _unseen_failures(objects, "surface")

    with warnings.catch_warnings(action="ignore"):  # matplotlib's, about axes with no positive value
        page = _template().render(
            name=folder.resolve().name,
            rom=ReducedModel(rom),
            file_size=(folder / "rom.npz").stat().st_size,
            summary=summary,
            verdict=verdict,
            emulator=summary.get("emulator"),
            trust=judge_folder(folder, rom, validation, len(failures)),
            outline=outline_picture(folder, rom.problem.mesh),
            evolution=_evolution(objects, rom, comparison),
            singular_values=figures.singular_values(rom.operators, rom.info["pod_tolerance"]),
            interpolation=figures.interpolation_decay(rom.operators, rom.info["ei_tolerance"]),
            comparison=comparison,
            notes_on_fields=notes_on_fields(rom.info.get("discretization")),
            grid=rom.problem.grid,
            figures=figures,
            failures=failures[:MAX_FAILURES],
            failure_count=len(failures),
            worker_counts=incidents.counts(summary),
        )

    path = folder / "report.html"
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    return path


def _template() -> jinja2.Template:
    """Return `page.html`, with the filters that it uses."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("osmoscale.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(
        image=_as_data_url,
        size=format_bytes,
        duration=format_seconds,
        plain=_as_json,
        cells=cells_of,
        error=_error_in_words,
    )
    return environment.get_template("page.html")


def _evolution(objects: Objects, rom: Rom, comparison: Comparison | None) -> _Evolution | None:
    """Draw the worst unseen trajectory or, without a validation, the last of the training's store.

    Return None if it cannot be read.
    """
    try:
        if comparison:
            store = Store.open(objects, "validation")
            worst = comparison.errors.max(axis=(1, 2)).argmax()
            row = int(comparison.rows[worst])
        else:
            store = Store.open(objects, "snapshots")
            row = max(store.finished_rows(), default=0)

        full, parameters = stored_series(store, row)
        solution = Solution(rom, parameters, rom.solve(parameters[None]).rows(0))
        reduced = None if solution.diverged else solution_series(rom.problem, solution)
        pictures = figures.evolution(full, reduced)
        volumes = {"full order": _volumes(rom, full), "ROM": solution.volume}
    except (DamageError, FormatError):
        return None

    return _Evolution(
        parameters=rom.problem.space.describe(parameters),
        pictures=pictures,
        volume=figures.volume_over_time(rom.problem.grid.times, volumes, rom.problem.mesh.dimension),
        diverged=bool(solution.diverged),
    )


def _volumes(rom: Rom, series: Series) -> np.ndarray:
    """Return the cell's volume at the start and after each step, (steps + 1,). It is read one step at a time."""
    rule = Quadrature(rom.problem.mesh)
    volumes = []
    for step in range(series.grid.steps + 1):
        steps = np.array([step])
        _, volume, _ = rule.moments(series.concentration(steps), series.displacement(steps))
        volumes.append(volume)
    return np.concatenate(volumes)


def _unseen_failures(objects: Objects, name: str, comparison: Comparison | None = None) -> list[dict[str, Any]]:
    """Return the failed solves in the store of that `name`, if there is one. Damaged records are passed over.

    The rows of a `comparison` are known to be finished, so their records are not read.
    """
    failures = []
    with suppress(FormatError):
        store = Store.open(objects, name)
        retry = ReadRetry(objects)
        compared = set(comparison.rows.tolist() if comparison else ())
        for row in sorted(set(store.recorded_rows()) - compared):
            with suppress(DamageError):
                record = store.record(row, retry)
                if "cause" in record:
                    failures.append({"store": name, **failure_of(store, row, record)})
    return failures


def _as_data_url(figure: Figure) -> str:
    """Return a figure as a URL that holds its PNG, so that the page needs no other file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _error_in_words(error: float | None) -> str:
    """Return a measured error to two digits. It is None where all solves diverged."""
    return "diverged" if error is None else f"{error:.1e}"
