"""The whole error and the verdict on it, in lines for the terminal."""

from pathlib import Path
from typing import Any

from osmoscale.online import storage
from osmoscale.report.trust import judge
from osmoscale.training.discretization.whole_error import WholeError, needless_accuracy, solver_errors, unknowns
from osmoscale.training.summary import summary_of_files


def trust_lines(folder: Path, verdict: dict[str, Any] | None) -> dict[str, str]:
    """For the folder's models, of which the ROM has that `verdict`. The details have been warned of already."""
    rom = storage.load_stepping(folder)
    trust = judge(rom, summary_of_files(folder), verdict, len(rom.info["skipped"]))
    rows = {f"{each.name}, {error.output}": error for each in trust.judgements for error in each.errors}
    return {
        "Whole error": "\n".join([*_table(rows), *unknowns(rom.info.get("discretization"))]),
        "Verdict": "\n".join(judgement.sentence for judgement in trust.judgements),
        **({"Note": trust.note} if trust.note else {}),
    }


def solver_lines(discretization: dict[str, Any], configuration: dict[str, Any]) -> dict[str, str]:
    """For a plan."""
    lines = _table({error.output: error for error in solver_errors(discretization)})
    if time := discretization["time"]:
        lines.append("The steps also leave {concentration:.1e} in u, and {transformation:.1e} in Ψ.".format(**time))
    note = needless_accuracy(discretization, configuration)
    return {"Solver's error": "\n".join([*lines, *unknowns(discretization)]), **({"Note": note} if note else {})}


def cells_of(error: WholeError) -> list[str]:
    """The parts, and then the total."""
    parts = ["unknown" if part is None else f"{part:.1e}" for part in error.parts.values()]
    if not any(part is not None for part in error.parts.values()):
        return [*parts, "unknown"]
    return [*parts, f"{'' if error.is_complete else '>'}{error.total:.1e}"]


def _table(rows: dict[str, WholeError]) -> list[str]:
    names = next(iter(rows.values())).parts
    table = [["relative", *names, "total"], *([label, *cells_of(error)] for label, error in rows.items())]
    widths = [max(map(len, column)) + 2 for column in zip(*table)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in table]
