"""Saying which extra to install when an optional package is missing."""

from collections.abc import Iterator
from contextlib import contextmanager

from osmoscale.errors import OsmoscaleError


@contextmanager
def needs(extra: str) -> Iterator[None]:
    """Turn a package that is missing in the block into an error that says to install this `extra`."""
    try:
        yield
    except ModuleNotFoundError as error:
        python = ", on Python 3.12 or later" if extra == "train" else ""
        raise OsmoscaleError(
            f'This needs the package {error.name!r}. Run pip install "osmoscale[{extra}]"{python}.'
        ) from None
