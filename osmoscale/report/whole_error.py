"""The whole error and the verdict on it, in lines for the terminal."""

from pathlib import Path
from typing import Any

from osmoscale.online import storage
from osmoscale.report.trust import judge_folder
from osmoscale.training.discretization.whole_error import (
    WholeError,
    needless_accuracy,
    notes_on_fields,
    notes_on_unknown_parts,
    solver_errors,
)
from osmoscale.training.validation.results import load_validation


def trust_lines(folder: Path) -> dict[str, str]:
    """Return the texts on the whole errors of a folder's models and on how far to trust them, by their labels."""
    rom = storage.load_rom_only(folder)
    trust = judge_folder(folder, rom, load_validation(folder, rom))

    errors = {}
    for judgement in trust.judgements:
        for error in judgement.errors:
            errors[f"{judgement.name}, {error.output}"] = error
    sentences = [judgement.sentence for judgement in trust.judgements]

    lines = {
        "Whole error": "\n".join(_table(errors) + notes_on_fields(rom.info.get("discretization"))),
        "Verdict": "\n".join(sentences + trust.concerns),
    }
    if trust.note:
        lines["Note"] = trust.note
    return lines


def solver_lines(discretization: dict[str, Any], configuration: dict[str, Any]) -> dict[str, str]:
    """Return the texts on the solver's own error, by their labels. A plan knows this much before any training."""
    table = _table({error.output: error for error in solver_errors(discretization)})
    lines = {
        "Solver's error": "\n".join(table + notes_on_fields(discretization) + notes_on_unknown_parts(discretization))
    }

    note = needless_accuracy(discretization, configuration)
    if note:
        lines["Note"] = note
    return lines


def cells_of(error: WholeError) -> list[str]:
    """Return the cells of a table's row: the parts of a whole error, and then its total."""
    parts = ["unknown" if part is None else f"{part:.1e}" for part in error.parts.values()]
    if error.is_unknown:
        total = "unknown"
    elif error.is_complete:
        total = f"{error.total:.1e}"
    else:
        total = f"{error.total:.1e} + ?"
    return [*parts, total]


def _table(errors: dict[str, WholeError]) -> list[str]:
    """Return the lines of a table with a heading, and a row for each of the `errors` after its label."""
    part_names = next(iter(errors.values())).parts
    heading = ["relative", *part_names, "total"]
    rows = [heading] + [[label, *cells_of(error)] for label, error in errors.items()]

    widths = [max(len(row[column]) for row in rows) + 2 for column in range(len(heading))]
    return ["".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
