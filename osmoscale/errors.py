"""The errors and warnings that users meet. Each message names a cause and a fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class OsmoscaleError(Exception):
    """The work failed (exit status 1). The base of all errors raised on purpose."""


class InputError(OsmoscaleError, ValueError):
    """A wrong key, value or file (exit status 2)."""


class FormatError(InputError):
    """A stored file is cut, foreign or from a newer release."""


class SolveError(OsmoscaleError):
    """A solve diverged or tangled its mesh."""


class DamageError(OsmoscaleError):
    """A chunk of a snapshot store is missing, cut or altered."""


class OsmoscaleWarning(UserWarning):
    """The work goes on, but its result deserves a second look."""


def refuse_if_newer(place: object, version: int, newest: int) -> None:
    """For what is stored at `place` in that `version` of its format."""
    if version > newest:
        raise FormatError(f"{place} has format {version}, from a newer release. Upgrade osmoscale.")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the nearest right one, or lists them all."""
    choices = list(known)
    if nearest := get_close_matches(name.lower(), choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "Remove it."
