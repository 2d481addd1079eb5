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

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Claim:
    """A campaign `folder` and the `objects` of its store, while this driver holds them.

    The first of the `leases` is the folder's. A store that is elsewhere has a second.
    """

    folder: Path
    objects: Objects
    leases: list[Lease]

    def confirm(self) -> None:
        """Raise if another driver has taken over."""
        for lease in self.leases:
            lease.confirm()

    def remove_leftovers(self) -> None:
        """Remove what killed processes left: files that were being written, probes of the store, and TLS keys."""
        for objects in {Folder(self.folder), self.objects}:
            objects.remove_unfinished()
            names = objects.list()
            objects.delete([name for name in names if name.startswith(location.ACCESS_TEST_PREFIX)])
            if isinstance(objects, Folder):
                for name in names:
                    if name.startswith(KEYS_PREFIX):
                        shutil.rmtree(objects.path / name, ignore_errors=True)

    @contextmanager
    def advising(self) -> Iterator[None]:
        """Add the remedy to an error of the block that comes from damaged data or a full disk."""
        try:
            yield
        except DamageError as error:
            raise DamageError(f"{error}. Run the same command again to solve that trajectory anew.") from None
        except OSError as error:
            if error.errno not in NO_SPACE:
                raise
            places = " or ".join(dict.fromkeys([self.objects.url, str(self.folder)]))  # once, if they are the same
            raise OsmoscaleError(
                f"The disk or quota is full ({error.strerror}) while writing to {places}. "
                "Finished work is kept: free some space and run the same command again."
            ) from None


@contextmanager
def claimed(folder: Path, store: location.Location) -> Iterator[Claim]:
    """Hold the lease of the folder, and that of the store if it is elsewhere, since two folders may name one store."""
    location.check_writable(location.locate(folder, store))  # a wrong store must leave no folder
    with ExitStack() as stack:
        leases = [_take_lease(Folder(folder), stack)]
        objects = location.locate(folder, store)  # again, since the last driver may have changed it meanwhile
        if objects != Folder(folder):
            leases.append(_take_lease(objects, stack))

        location.remember(folder, objects)
        yield Claim(folder, objects, leases)


def _take_lease(objects: Objects, stack: ExitStack) -> Lease:
    """Take the lease of `objects` for as long as `stack` lasts."""
    try:
        return stack.enter_context(Lease(objects))
    except OSError as error:
        raise InputError(f"Cannot write to {objects.url}: {error.strerror}. Choose another folder.") from None
