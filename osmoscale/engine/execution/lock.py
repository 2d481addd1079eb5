"""One driver per campaign folder. The kernel holds the lock, so a dead driver's cannot block the next."""

import fcntl
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from osmoscale.errors import InputError, OsmoscaleError, OsmoscaleWarning
from osmoscale.host.files import read_json


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".lock").open("a")
    except OSError as error:
        raise InputError(f"Cannot use {folder} as the output folder: {error.strerror}. Choose another.") from None
    with file:
        for attempts_left in (2, 1, 0):  # `is_locked` holds the lock for an instant
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if not attempts_left:
                    status = read_json(folder / "status.json")
                    raise OsmoscaleError(
                        f"Another driver (process {status.get('pid', '?')} on {status.get('host', '?')}) is "
                        f"working in {folder}. Wait for it, stop it, or use another output folder."
                    ) from None
                time.sleep(0.1)
            except OSError:
                message = f"The file system of {folder} has no locks: make sure that only one driver uses it."
                warnings.warn(message, OsmoscaleWarning, stacklevel=1)
                break
        yield


def is_locked(folder: Path) -> bool | None:
    """Whether a driver is at work; None where the file system cannot tell."""
    try:
        with (folder / ".lock").open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return False
