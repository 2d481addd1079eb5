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
FILES = ("certificate.pem", "key.pem")
VARIABLES = ("OSMOSCALE_TLS_CERTIFICATE", "OSMOSCALE_TLS_KEY")
ROLES = ("client", "scheduler", "worker")


@dataclass(frozen=True)
class Keys:
    """Workers read them from `folder` or, if they share none with the driver, from `environment`."""

    security: Any
    folder: Path | None
    environment: dict[str, str]


def new_key() -> tuple[str, str]:
    """A certificate that signs itself, and its key."""
    with own_settings():
        made = Security.temporary()
    return made.tls_worker_cert, made.tls_worker_key


@contextmanager
def private_keys(shared: Path | None) -> Iterator[Keys]:
    """Only the user can read them, and they are removed at the end."""
    texts = new_key()
    if shared is None:
        yield Keys(security(*texts), None, {name: text.replace("\n", "|") for name, text in zip(VARIABLES, texts)})
        return
    with tempfile.TemporaryDirectory(prefix=KEYS_PREFIX, dir=shared, ignore_cleanup_errors=True) as folder:
        for name, text in zip(FILES, texts):
            with open(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
        yield Keys(security(*texts), Path(folder), {})


def received_keys(folder: Path | None) -> Any:
    if folder is None:
        if not all(name in os.environ for name in VARIABLES):
            raise OsmoscaleError("The run's key did not reach this job. Let SLURM export the environment.")
        return security(*(os.environ.pop(name).replace("|", "\n") for name in VARIABLES))
    for _ in range(LAG):
        with suppress(OSError):
            return security(*((folder / name).read_text() for name in FILES))
        time.sleep(1)
    raise OsmoscaleError(f"This node cannot read {folder}: it does not share that folder, or the driver has ended.")


def security(certificate: str, key: str) -> Any:
    """For every role, and with nothing from Dask's configuration."""
    texts = {f"tls_{role}_{kind}": text for role in ROLES for kind, text in (("cert", certificate), ("key", key))}
    versions = {"tls_ciphers": None, "tls_min_version": ssl.TLSVersion.TLSv1_3, "tls_max_version": None}
    return Security(require_encryption=True, tls_ca_file=certificate, **versions, **texts)
