"""Whether a ROM and its emulator can be trusted, each in a judgement that also says what to change.

A `verdict` is what a validation measured, as under "validation" in the summary.
"""

from pathlib import Path
from typing import Any, NamedTuple

from osmoscale.online.indicator import ESTIMATED_FIELDS
from osmoscale.online.rom import Rom
from osmoscale.training.cell import MUCH_CHANGED, share_in_words
from osmoscale.training.discretization.whole_error import (
    WholeError,
    needless_accuracy,
    notes_on_unknown_parts,
    remedy,
    whole_errors,
)
from osmoscale.training.stiffness import too_long_steps
from osmoscale.training.summary import shortfall, summary_of_files
from osmoscale.training.validation.results import UNTRUSTWORTHY, Validation, doubts

MIN_UNSEEN = 10  # parameters that a model must be validated at, to be called trustworthy


class Judgement(NamedTuple):
    """What is said of one model."""

    name: str  # "ROM" or "emulator"
    is_good: bool  # whether it can be trusted, with nothing to mind
    sentence: str
    errors: list[WholeError]  # one for each output


class Trust(NamedTuple):
    """What is said of a campaign's models."""

    judgements: list[Judgement]  # the ROM's first
    concerns: list[str]  # the details, a sentence or two for each
    note: str | None  # if the reduction is asked to be needlessly accurate


def judge_folder(folder: Path, rom: Rom, validation: Validation | None, failures_in_stores: int = 0) -> Trust:
    """Judge the models of a campaign folder.

    The `failures_in_stores` count the failed solves of earlier validations too, and those of files that have no count.
    """
    failures_in_files = len(rom.info["skipped"]) + (validation.failed if validation else 0)
    failures = max(failures_in_stores, failures_in_files)
    if not validation:
        return judge(rom, summary_of_files(folder), None, failures)
    exceeded = rom.problem.space.exceeded(validation.inside.parameters)
    return judge(rom, summary_of_files(folder), validation.verdict(), failures, exceeded)


def judge(
    rom: Rom, summary: dict[str, Any], verdict: dict[str, Any] | None, failures: int, exceeded: str = ""
) -> Trust:
    """Judge a ROM, and its emulator if the summary has one.

    Args:
        rom: The ROM, whose `info` has the solver's own error.
        summary: The campaign's summary, which has the emulator's verdict.
        verdict: That of the ROM's validation, if there was one.
        failures: The number of full-order solves that failed.
        exceeded: The ranges that the validation left, in words.
    """
    verdicts = {"ROM": verdict}
    if summary.get("emulator"):
        verdicts["emulator"] = summary["emulator"]["validation"]
    discretization = rom.info.get("discretization")

    long_steps = too_long_steps(rom.problem)
    shared_concerns = [long_steps] if long_steps else []
    shared_concerns += _campaign_concerns(rom, summary, failures, exceeded)

    judgements = []
    concerns = list(shared_concerns)
    for name, measured in verdicts.items():
        model_doubts = doubts(measured, name) if measured else []
        concerns += model_doubts

        errors = whole_errors(discretization, measured)
        fault = _fault(rom, name, measured, errors, failures)
        if long_steps:  # which is graver than any other
            fault = f"Do not trust this {name}, because the solver's own time steps are too long: raise time.steps."

        is_validated = measured is not None and measured["count"] >= MIN_UNSEEN
        is_good = is_validated and not (fault or shared_concerns or model_doubts)
        sentence = fault or _accuracy(rom, name, measured or {}, errors, is_good)
        judgements.append(Judgement(name, is_good, sentence, errors))
    return Trust(judgements, concerns, needless_accuracy(discretization, rom.info["configuration"]))


def _campaign_concerns(rom: Rom, summary: dict[str, Any], failures: int, exceeded: str) -> list[str]:
    """Return the concerns about the training and the solver, which bear on the ROM and the emulator alike."""
    discretization = rom.info.get("discretization")
    missed_target = shortfall(summary)
    concerns = [missed_target] if missed_target else []
    concerns += notes_on_unknown_parts(discretization)

    smoothing = rom.info.get("smoothing")
    if smoothing and smoothing["changed"] > MUCH_CHANGED:
        share = share_in_words(smoothing["changed"], rom.problem.mesh.dimension)
        concerns.append(f"Smoothing changed {share}, which these errors leave out: they are for the rounded cell.")
    if exceeded:
        concerns.append(f"The validation left the range of {exceeded}, where the solver's own error was not estimated.")

    step_errors = discretization.get("time") if discretization else None
    if step_errors and _largest(step_errors) > UNTRUSTWORTHY:
        concerns.append(f"The steps alone put u or the transformation off by about {_percent(_largest(step_errors))}.")
    if failures:
        concerns.append(f"{failures} full-order solve(s) failed and were left out; the report lists them.")
    return concerns


def _fault(rom: Rom, name: str, verdict: dict[str, Any] | None, errors: list[WholeError], failures: int) -> str | None:
    """Return the gravest reason not to trust the model, or not everywhere; or None if there is none."""
    if verdict and _has_failed(verdict):
        fault = "diverges" if verdict["diverged"] else f"is off by up to {_percent(_largest(verdict))}"
        return f"Do not trust this {name}, which {fault}: train with more points and tighter tolerances."

    worst = max(errors, key=lambda error: error.total)
    if worst.total > UNTRUSTWORTHY:
        outputs = [error.output for error in errors if error.total > UNTRUSTWORTHY]
        proviso = "" if worst.is_complete else ", in the parts that are known"
        return (
            f"Do not trust the {' or the '.join(outputs)} of this {name}, which is off the equations by "
            f"about {_totals(errors)}{proviso}. {_advice(rom, worst)}"
        )

    if not rom.problem.space.names:
        return f"This {name} only repeats its one trajectory and cannot be validated: give a parameter a range."
    if not verdict:
        return f"This {name} has not been validated, so its errors are unknown: run osmoscale validate on this folder."
    if verdict["surface"] and _has_failed(verdict["surface"]):
        return (
            f"Trust this {name} only well inside its ranges, since it fails at their ends: "
            'train with the corners and training.density = "arcsine".'
        )
    if failures:
        return f"Trust this {name} only away from the solves that failed: osmoscale plan probes what helps."
    return None


def _accuracy(rom: Rom, name: str, verdict: dict[str, Any], errors: list[WholeError], is_good: bool) -> str:
    """Say how accurate a model is that has no fault, and what would improve it."""
    worst = max(errors, key=lambda error: error.total)
    if worst.is_unknown:
        return f"The whole error of this {name} is not known."
    if not worst.is_complete:
        return f"The whole error of this {name} is not known. The parts that are add up to {_totals(errors)}."

    if is_good:
        where = "at the ends of its ranges too" if verdict["surface"] else "at the parameters of its validation"
        claim = f"This {name} can be trusted to about {_totals(errors)}, {where}."
    elif verdict["count"] < MIN_UNSEEN:
        claim = (
            f"This {name} looks good to about {_totals(errors)}, but from only {verdict['count']} "
            "unseen parameters: run osmoscale validate to be sure."
        )
    else:
        claim = f"This {name} is good to about {_totals(errors)}, but mind what follows."
    return f"{claim} {_advice(rom, worst)}"


def _advice(rom: Rom, error: WholeError) -> str:
    """Say which part of a whole error is the largest, and which keys lower it."""
    part = error.largest_part
    verb = "dominate" if part == "steps" else "dominates"
    return f"The {part} {verb}: to do better, {remedy(part, rom.info['configuration'])}."


def _totals(errors: list[WholeError]) -> str:
    """Return the totals in words, as in "0.2 % in the volume and 3 % in the variance"."""
    return " and ".join(f"{_percent(error.total)} in the {error.output}" for error in errors)


def _has_failed(measured: dict[str, Any]) -> bool:
    """Tell whether a model diverged, or is too far off, in the solves that were `measured`."""
    return bool(measured["diverged"]) or _largest(measured) > UNTRUSTWORTHY


def _largest(errors: dict[str, Any]) -> float:
    """Return the largest of the errors in the two fields and in the volume. One that is not known counts as zero."""
    return max(errors.get(key) or 0 for key in (*ESTIMATED_FIELDS, "volume"))


def _percent(error: float) -> str:
    """Return a relative error in percent, to two digits."""
    rounded = float(f"{100 * error:.2g}")  # and formatted again, so that 120 is not printed as 1.2e+02
    return f"{rounded:g} %"
