"""`report.html`: one page that needs nothing but itself."""

import base64
import io
import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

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
from osmoscale.host.progress import duration, size
from osmoscale.model.quadrature import Quadrature
from osmoscale.online import storage
from osmoscale.online.reduced import Rom
from osmoscale.online.rom import ReducedModel
from osmoscale.online.solution import Solution
from osmoscale.report import figures
from osmoscale.report.outline import outline_picture
from osmoscale.report.series import Series, reduced_series, stored_series
from osmoscale.report.trust import judge_folder
from osmoscale.report.whole_error import cells_of
from osmoscale.training.discretization.whole_error import field_errors
from osmoscale.training.summary import summary_of_files
from osmoscale.training.validation.comparison import Comparison
from osmoscale.training.validation.results import load_validation

MAX_FAILURES = 50


def write_report(folder: Path, objects: Objects | None = None) -> Path:
    """A session passes its `objects`: locating them again would not wait out an outage."""
    objects = objects or locate(folder)
    rom, summary = storage.load_stepping(folder / "rom.npz"), summary_of_files(folder)
    validation, operators = load_validation(folder, rom), rom.operators
    comparison, verdict = (validation.inside, validation.verdict()) if validation else (None, None)
    failures = [{"store": "training", **failure} for failure in rom.info["skipped"]]
    failures += _unseen_failures(objects, "validation", comparison)
    failures += _unseen_failures(objects, "surface")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("osmoscale.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(image=_image, size=size, duration=duration, plain=_plain, cells=cells_of)
    environment.filters["error"] = lambda value: "diverged" if value is None else f"{value:.1e}"
    with warnings.catch_warnings(action="ignore"):  # matplotlib's, about axes with no positive value
        page = environment.get_template("page.html").render(
            name=folder.resolve().name,
            rom=ReducedModel(rom),
            file_size=(folder / "rom.npz").stat().st_size,
            summary=summary,
            verdict=verdict,
            emulator=summary.get("emulator"),
            trust=judge_folder(folder, rom, validation, len(failures)),
            outline=outline_picture(folder, rom.problem.mesh),
            evolution=_evolution(objects, rom, comparison),
            singular_values=figures.singular_values(operators, rom.info["pod_tolerance"]),
            interpolation=figures.interpolation_decay(operators, rom.info["ei_tolerance"]),
            comparison=comparison,
            field_errors=field_errors(rom.info.get("discretization")),
            grid=rom.problem.grid,
            figures=figures,
            failures=failures[:MAX_FAILURES],
            failure_count=len(failures),
            worker_counts=incidents.counts(summary),
        )
    with replacing(folder / "report.html") as file:
        file.write(page.encode(errors="replace"))
    return folder / "report.html"


def _evolution(objects: Objects, rom: Rom, comparison: Comparison | None) -> dict[str, Any] | None:
    """The worst unseen trajectory; without validation, the last of the store. None if it cannot be read."""
    try:
        store = Store.open(objects, "validation" if comparison else "snapshots")
        if comparison:
            row = int(comparison.rows[comparison.errors.max(axis=(1, 2)).argmax()])
        else:
            row = max(store.finished_rows(), default=0)
        full, parameters = stored_series(store, row)
        solution = Solution(rom, parameters, rom.solve(parameters[None]).rows(0))
        pictures = figures.evolution(full, None if solution.diverged else reduced_series(rom.problem, solution))
        volumes = {"full order": _volumes(rom, full), "ROM": solution.volume}
    except (DamageError, FormatError):
        return None
    return {
        "parameters": rom.problem.space.describe(parameters),
        "pictures": pictures,
        "volume": figures.volume_over_time(rom.problem.grid.times, volumes, rom.problem.mesh.dimension),
        "diverged": solution.diverged,
    }


def _volumes(rom: Rom, series: Series) -> np.ndarray:
    rule = Quadrature(rom.problem.mesh)
    steps = np.arange(series.grid.steps + 1)[:, None]
    return np.concatenate([rule.moments(series.concentration(step), series.displacement(step))[1] for step in steps])


def _unseen_failures(objects: Objects, name: str, comparison: Comparison | None = None) -> list[dict[str, Any]]:
    failures = []
    with suppress(FormatError):
        store, retry = Store.open(objects, name), ReadRetry(objects)
        compared = set(comparison.rows.tolist() if comparison else ())
        for row in sorted(set(store.recorded_rows()) - compared):
            with suppress(DamageError):
                if "cause" in (record := store.record(row, retry)):
                    failures.append({"store": name, **failure_of(store, row, record)})
    return failures


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _plain(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
