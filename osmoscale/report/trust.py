"""Whether a ROM can be trusted, in one sentence that also says what to change."""

from typing import Any, NamedTuple

from osmoscale.online.indicator import ERRORS
from osmoscale.online.reduced import Rom
from osmoscale.training.stiffness import too_long_steps
from osmoscale.training.summary import shortfall
from osmoscale.training.validation.results import UNTRUSTWORTHY, doubts

FEW = 10  # unseen parameters


class Judgement(NamedTuple):
    is_good: bool
    sentence: str
    concerns: list[str]  # the details


def judge(rom: Rom, summary: dict[str, Any], verdict: dict[str, Any] | None, failures: int) -> Judgement:
    zigzag, missed = too_long_steps(rom.problem), shortfall(summary)
    concerns = [*filter(None, [zigzag, missed]), *(doubts(verdict, "ROM") if verdict else [])]
    if of_emulator := (summary.get("emulator") or {}).get("validation"):
        concerns += doubts(of_emulator, "emulator")
    if failures:
        concerns.append(f"{failures} full-order solve(s) failed and were left out; they are listed below.")

    if zigzag:
        sentence = "Do not trust this ROM, because the solver's own time steps are too long: raise time.steps."
    elif not rom.problem.space.names:
        sentence = "This ROM only repeats its one trajectory and cannot be validated: give a parameter a range."
    elif not verdict:
        sentence = "This ROM has not been validated, so its errors are unknown: run osmoscale validate on this folder."
    elif verdict["diverged"] or _worst(verdict) > UNTRUSTWORTHY:
        fault = "diverges" if verdict["diverged"] else f"is off by up to {_percent(_worst(verdict))}"
        sentence = f"Do not trust this ROM, which {fault}: train with more points and tighter tolerances."
    elif (surface := verdict["surface"]) and (surface["diverged"] or _worst(surface) > UNTRUSTWORTHY):
        sentence = (
            "Trust this ROM only well inside its ranges, since it fails at their ends: "
            'train with the corners and training.density = "arcsine".'
        )
    elif failures:
        sentence = "Trust this ROM only away from the solves that failed: narrow the ranges, or raise time.steps."
    elif concerns:
        sentence = f"This ROM is good to about {_percent(_worst(verdict))}, but mind what follows."
    elif verdict["count"] < FEW:
        sentence = (
            f"This ROM looks good to about {_percent(_worst(verdict))}, but from only {verdict['count']} "
            "unseen parameters: run osmoscale validate to be sure."
        )
    else:
        ends = f", and {_percent(_worst(surface))} at their ends" if surface else ""
        return Judgement(
            True, f"This ROM can be trusted to about {_percent(_worst(verdict))} inside its ranges{ends}.", []
        )
    return Judgement(False, sentence, concerns)


def _worst(errors: dict[str, Any]) -> float:
    """Of the fields and the volume."""
    return max(errors.get(key) or 0 for key in (*ERRORS, "volume"))


def _percent(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g} %"
