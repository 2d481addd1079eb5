"""The TLS key of one run, from the driver to its workers."""

import os
import ssl
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed.security import Security

from osmoscale.errors import OsmoscaleError
from osmoscale.host.files import LAG
from osmoscale.node.settings import own_settings

KEYS_PREFIX = ".keys-"  # of their folder, by which the next driver finds one that was left
ROLES = ("client", "scheduler", "worker")  # of Dask's processes, which all use the same key

# The certificate and the key travel in two files, or in two variables that have "|" for each line break.
FILES = ("certificate.pem", "key.pem")
VARIABLES = ("OSMOSCALE_TLS_CERTIFICATE", "OSMOSCALE_TLS_KEY")


@dataclass(frozen=True)
class Keys:
    """A run's certificate and key, on the driver.

    Attributes:
        security: Dask's `Security`, for the scheduler and its client.
        folder: Where workers read them, if they share a folder with the driver.
        environment: Otherwise, the variables that must reach the workers.
    """

    security: Any
    folder: Path | None
    environment: dict[str, str]


def new_key() -> tuple[str, str]:
    """Return a new certificate that signs itself, and its key, both as PEM text."""
    with own_settings():
        temporary = Security.temporary()
    return temporary.tls_worker_cert, temporary.tls_worker_key


@contextmanager
def private_keys(shared: Path | None) -> Iterator[Keys]:
    """Make a key for the block. In a `shared` folder, only the user can read it, and it is removed at the end."""
    texts = new_key()
    if shared is None:
        environment = {name: text.replace("\n", "|") for name, text in zip(VARIABLES, texts)}
        yield Keys(_security(*texts), folder=None, environment=environment)
        return

    with tempfile.TemporaryDirectory(prefix=KEYS_PREFIX, dir=shared, ignore_cleanup_errors=True) as folder:
        for name, text in zip(FILES, texts):
            descriptor = os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with open(descriptor, "w") as file:
                file.write(text)
        yield Keys(_security(*texts), folder=Path(folder), environment={})


def received_keys(folder: Path | None) -> Any:
    """Return Dask's `Security` on a worker's node, from the driver's `folder` or else from the environment.

    The variables are removed, so that no child inherits them. The files are waited for, since they may show late.
    """
    if folder is None:
        if not all(name in os.environ for name in VARIABLES):
            raise OsmoscaleError("The run's key did not reach this job. Let SLURM export the environment.")
        certificate, key = [os.environ.pop(name).replace("|", "\n") for name in VARIABLES]
        return _security(certificate, key)

    for _ in range(LAG):
        with suppress(OSError):
            certificate, key = [(folder / name).read_text() for name in FILES]
            return _security(certificate, key)
        time.sleep(1)
    raise OsmoscaleError(f"This node cannot read {folder}: it does not share that folder, or the driver has ended.")


def _security(certificate: str, key: str) -> Any:
    """Return Dask's `Security` with this key for every role, and with nothing from Dask's configuration."""
    by_role = {}
    for role in ROLES:
        by_role[f"tls_{role}_cert"] = certificate
        by_role[f"tls_{role}_key"] = key
    return Security(
        require_encryption=True,
        tls_ca_file=certificate,
        tls_ciphers=None,
        tls_min_version=ssl.TLSVersion.TLSv1_3,
        tls_max_version=None,
        **by_role,
    )
