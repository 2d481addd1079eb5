"""Whether a ROM and its emulator can be trusted, each in a verdict that also says what to change."""

from pathlib import Path
from typing import Any, NamedTuple

from osmoscale.online.indicator import ERRORS
from osmoscale.online.reduced import Rom
from osmoscale.training.cell import MUCH_CHANGED, share_in_words
from osmoscale.training.discretization.whole_error import WholeError, needless_accuracy, remedy, unknowns, whole_errors
from osmoscale.training.stiffness import too_long_steps
from osmoscale.training.summary import shortfall, summary_of_files
from osmoscale.training.validation.results import UNTRUSTWORTHY, Validation, doubts

FEW = 10  # unseen parameters


class Judgement(NamedTuple):
    """Of one model."""

    name: str
    is_good: bool
    sentence: str
    errors: list[WholeError]


class Trust(NamedTuple):
    judgements: list[Judgement]  # the ROM's first
    concerns: list[str]  # the details
    note: str | None


def judge_folder(folder: Path, rom: Rom, validation: Validation | None, in_stores: int = 0) -> Trust:
    """The failed solves `in_stores` include those of earlier validations, and of files that have no count."""
    failures = max(in_stores, len(rom.info["skipped"]) + (validation.failed if validation else 0))
    if not validation:
        return judge(rom, summary_of_files(folder), None, failures)
    exceeded = rom.problem.space.exceeded(validation.inside.parameters)
    return judge(rom, summary_of_files(folder), validation.verdict(), failures, exceeded)


def judge(
    rom: Rom, summary: dict[str, Any], verdict: dict[str, Any] | None, failures: int, exceeded: str = ""
) -> Trust:
    """`verdict` is the ROM's validation, which left the `exceeded` ranges. The `summary` has the emulator's."""
    verdicts = {"ROM": verdict}
    if summary.get("emulator"):
        verdicts["emulator"] = summary["emulator"]["validation"]
    discretization, zigzag = rom.info.get("discretization"), too_long_steps(rom.problem)
    shared = [*filter(None, [zigzag, shortfall(summary)]), *unknowns(discretization)]
    if (smoothing := rom.info.get("smoothing")) and smoothing["changed"] > MUCH_CHANGED:
        share = share_in_words(smoothing["changed"], rom.problem.mesh.dimension)
        shared.append(f"Smoothing changed {share}, which these errors leave out: they are for the rounded cell.")
    if exceeded:
        shared.append(f"The validation left the range of {exceeded}, where the solver's own error was not estimated.")
    if (of_steps := _worst((discretization or {}).get("time") or {})) > UNTRUSTWORTHY:
        shared.append(f"The steps alone put u or the transformation off by about {_percent(of_steps)}.")
    if failures:
        shared.append(f"{failures} full-order solve(s) failed and were left out; the report lists them.")

    judgements, concerns = [], list(shared)
    for name, each in verdicts.items():
        own, errors = doubts(each, name) if each else [], whole_errors(discretization, each)
        concerns += own
        fault = _fault(rom, name, each, errors, failures)
        if zigzag:
            fault = f"Do not trust this {name}, because the solver's own time steps are too long: raise time.steps."
        is_good = not (fault or shared or own) and each is not None and each["count"] >= FEW
        sentence = fault or _accuracy(rom, name, each or {}, errors, is_good)
        judgements.append(Judgement(name, is_good, sentence, errors))
    return Trust(judgements, concerns, needless_accuracy(discretization, rom.info["configuration"]))


def _fault(rom: Rom, name: str, verdict: dict[str, Any] | None, errors: list[WholeError], failures: int) -> str | None:
    """The gravest reason not to trust the model, or not everywhere."""
    worst = max(errors, key=lambda error: error.total)
    if verdict and (verdict["diverged"] or _worst(verdict) > UNTRUSTWORTHY):
        fault = "diverges" if verdict["diverged"] else f"is off by up to {_percent(_worst(verdict))}"
        return f"Do not trust this {name}, which {fault}: train with more points and tighter tolerances."
    surface = verdict and verdict["surface"]
    fails_at_ends = surface and (surface["diverged"] or _worst(surface) > UNTRUSTWORTHY)
    if worst.total > UNTRUSTWORTHY:
        outputs = [error.output for error in errors if error.total > UNTRUSTWORTHY]
        proviso = "" if worst.is_complete else ", in the parts that are known"
        return (
            f"Do not trust the {' or the '.join(outputs)} of this {name}, which is off the equations by "
            f"about {_totals(errors)}{proviso}. {_dominant(rom, worst)}"
        )
    if not rom.problem.space.names:
        return f"This {name} only repeats its one trajectory and cannot be validated: give a parameter a range."
    if not verdict:
        return f"This {name} has not been validated, so its errors are unknown: run osmoscale validate on this folder."
    if fails_at_ends:
        return (
            f"Trust this {name} only well inside its ranges, since it fails at their ends: "
            'train with the corners and training.density = "arcsine".'
        )
    if failures:
        return f"Trust this {name} only away from the solves that failed: osmoscale plan probes what helps."
    return None


def _accuracy(rom: Rom, name: str, verdict: dict[str, Any], errors: list[WholeError], is_good: bool) -> str:
    worst = max(errors, key=lambda error: error.total)
    if worst.is_unknown:
        return f"The whole error of this {name} is not known."
    if not worst.is_complete:
        return f"The whole error of this {name} is not known. The parts that are add up to {_totals(errors)}."
    if is_good:
        ends = ", at the ends of its ranges too" if verdict["surface"] else ", at the parameters of its validation"
        start = f"This {name} can be trusted to about {_totals(errors)}{ends}."
    elif verdict["count"] < FEW:
        start = (
            f"This {name} looks good to about {_totals(errors)}, but from only {verdict['count']} "
            "unseen parameters: run osmoscale validate to be sure."
        )
    else:
        start = f"This {name} is good to about {_totals(errors)}, but mind what follows."
    return f"{start} {_dominant(rom, worst)}"


def _dominant(rom: Rom, error: WholeError) -> str:
    part = error.largest_part
    verb = "dominate" if part == "steps" else "dominates"
    return f"The {part} {verb}: to do better, {remedy(part, rom.info['configuration'])}."


def _totals(errors: list[WholeError]) -> str:
    return " and ".join(f"{_percent(error.total)} in the {error.output}" for error in errors)


def _worst(errors: dict[str, Any]) -> float:
    """Of the fields and the volume."""
    return max(errors.get(key) or 0 for key in (*ERRORS, "volume"))


def _percent(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g} %"
