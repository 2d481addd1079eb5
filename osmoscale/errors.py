"""The errors and warnings that users meet. Each message names a cause and a fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class OsmoscaleError(Exception):
    """The work failed (exit status 1). This is the base of all errors that osmoscale raises on purpose."""


class InputError(OsmoscaleError, ValueError):
    """A key, a value or a file is wrong (exit status 2)."""


class FormatError(InputError):
    """A stored file is cut, foreign or from a newer release."""


class SolveError(OsmoscaleError):
    """A solve diverged or tangled its mesh."""


class DamageError(OsmoscaleError):
    """A stored object, such as a chunk of snapshots or a checkpoint, is missing, cut or altered."""


class OsmoscaleWarning(UserWarning):
    """The work goes on, but its result deserves a second look."""


def refuse_if_newer(place: object, version: int, newest: int) -> None:
    """Raise `FormatError` if what is stored at `place` has a `version` beyond the `newest` that this release reads."""
    if version > newest:
        raise FormatError(f"{place} has format {version}, from a newer release. Upgrade osmoscale.")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that points from a wrong `name` to the nearest of the `known` ones, or lists them all."""
    choices = list(known)
    nearest = get_close_matches(name.lower(), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "Remove it."
