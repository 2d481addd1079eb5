"""Taking a campaign folder and its store for one driver."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from osmoscale.engine.execution.lease import Lease
from osmoscale.engine.storage import location
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects
from osmoscale.errors import DamageError, InputError, OsmoscaleError
from osmoscale.node.keys import KEYS_PREFIX


@dataclass(frozen=True)
class Claim:
    """The first of the `leases` is the folder's."""

    folder: Path
    objects: Objects
    leases: list[Lease]

    def confirm(self) -> None:
        """Raise if another driver has taken over."""
        for lease in self.leases:
            lease.confirm()

    def remove_leftovers(self) -> None:
        """What killed processes left: keys, probes, and files that were being written."""
        for objects in {Folder(self.folder), self.objects}:
            objects.remove_unfinished()
            names = objects.list()
            objects.delete([name for name in names if name.startswith(location.PROBE)])
            if isinstance(objects, Folder):
                for name in names:
                    if name.startswith(KEYS_PREFIX):
                        shutil.rmtree(objects.path / name, ignore_errors=True)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Adds the remedy to the storage's errors."""
        try:
            yield
        except DamageError as error:
            raise DamageError(f"{error}. Run the same command again to solve that trajectory anew.") from None
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            places = " or ".join(dict.fromkeys([self.objects.url, str(self.folder)]))
            raise OsmoscaleError(
                f"The disk or quota is full ({error.strerror}) while writing to {places}. "
                "Finished work is kept: free some space and run the same command again."
            ) from None


@contextmanager
def claimed(folder: Path, store: location.Location) -> Iterator[Claim]:
    """With the lease of the folder, and of the store if that is elsewhere: two folders may name the same."""

    def lease(objects: Objects) -> Lease:
        try:
            return stack.enter_context(Lease(objects))
        except OSError as error:
            raise InputError(f"Cannot write to {objects.url}: {error.strerror}. Choose another folder.") from None

    location.check_writable(location.locate(folder, store))  # a wrong store must leave no folder
    with ExitStack() as stack:
        leases = [lease(Folder(folder))]
        objects = location.locate(folder, store)
        if objects != Folder(folder):
            leases.append(lease(objects))
        location.remember(folder, objects)
        yield Claim(folder, objects, leases)
