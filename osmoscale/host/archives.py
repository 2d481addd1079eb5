"""Reading `.npz` files that may be damaged, and that may come from anyone."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from osmoscale.errors import FormatError


@contextmanager
def reading_archive(file: BinaryIO, if_damaged: str) -> Iterator[Any]:
    """Open an archive for the length of the block, and give its arrays by name. Pickles are refused.

    An error in the block becomes `FormatError(if_damaged)`, unless it is a `FormatError` already or a lack of memory.
    """
    try:
        with np.load(file, allow_pickle=False) as archive:
            yield archive
    except (FormatError, MemoryError):
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise FormatError(if_damaged) from error
