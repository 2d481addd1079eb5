"""The whole error and the verdict on it, in lines for the terminal."""

from pathlib import Path
from typing import Any

from osmoscale.online import storage
from osmoscale.report.trust import judge_folder
from osmoscale.training.discretization.whole_error import (
    WholeError,
    field_errors,
    needless_accuracy,
    solver_errors,
    unknowns,
)
from osmoscale.training.validation.results import load_validation


def trust_lines(folder: Path) -> dict[str, str]:
    """For the folder's own models."""
    rom = storage.load_stepping(folder)
    trust = judge_folder(folder, rom, load_validation(folder, rom))
    rows = {f"{each.name}, {error.output}": error for each in trust.judgements for error in each.errors}
    return {
        "Whole error": "\n".join([*_table(rows), *field_errors(rom.info.get("discretization"))]),
        "Verdict": "\n".join([*(judgement.sentence for judgement in trust.judgements), *trust.concerns]),
        **({"Note": trust.note} if trust.note else {}),
    }


def solver_lines(discretization: dict[str, Any], configuration: dict[str, Any]) -> dict[str, str]:
    """For a plan."""
    table = _table({error.output: error for error in solver_errors(discretization)})
    note = needless_accuracy(discretization, configuration)
    return {
        "Solver's error": "\n".join([*table, *field_errors(discretization), *unknowns(discretization)]),
        **({"Note": note} if note else {}),
    }


def cells_of(error: WholeError) -> list[str]:
    """The parts, and then the total."""
    parts = ["unknown" if part is None else f"{part:.1e}" for part in error.parts.values()]
    total = f"{error.total:.1e}{'' if error.is_complete else ' + ?'}"
    return [*parts, "unknown" if error.is_unknown else total]


def _table(rows: dict[str, WholeError]) -> list[str]:
    names = next(iter(rows.values())).parts
    table = [["relative", *names, "total"], *([label, *cells_of(error)] for label, error in rows.items())]
    widths = [max(map(len, column)) + 2 for column in zip(*table)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in table]
