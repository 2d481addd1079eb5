"""Where a cluster across nodes listens, and the keys that keep others out."""

import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from distributed.security import Security

from osmoscale.engine.execution.clusters.connection import LOOPBACK
from osmoscale.errors import InputError, suggestion


def interfaces() -> dict[str, str]:
    return {
        name: address.address
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses[::-1]
        if address.family == socket.AF_INET
    }


def own_address(interface: str | None) -> str:
    """The interface's address, or the host name's. Left alone, Dask would listen on all interfaces."""
    if interface is None:
        try:
            address = socket.gethostbyname(socket.gethostname())
        except OSError:
            raise InputError("This host's name has no address. Name the network interface to use.") from None
        return LOOPBACK if address.startswith("127.") else address
    if interface not in (known := interfaces()):
        raise InputError(f"This host has no network interface {interface!r}. {suggestion(interface, known)}")
    return known[interface]


@dataclass(frozen=True)
class Keys:
    """A key for one run. Workers read it from `folder` or, if they share none, from `environment`."""

    security: Any
    folder: Path | None
    environment: dict[str, str]


def worker_arguments(address: str, interface: str | None, keys: Path | None) -> list[str]:
    """The flags of `dask worker` that say where it listens, for a scheduler at `address`."""
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if interface:
        arguments += ["--interface", interface]
    elif f"//{LOOPBACK}:" in address:
        arguments += ["--host", LOOPBACK]
    if address.startswith("tls://"):
        arguments += ["--protocol", "tls"]
    if keys:
        certificate, key = str(keys / "certificate.pem"), str(keys / "key.pem")
        arguments += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return arguments


@contextmanager
def private_keys(shared: Path | None) -> Iterator[Keys]:
    """Only the user can read them, and they are removed at the end."""
    security = Security.temporary()
    certificate, key = security.tls_worker_cert, security.tls_worker_key
    if shared is None:
        values = {"CA_FILE": certificate, "WORKER__CERT": certificate, "WORKER__KEY": key}
        yield Keys(security, None, {f"DASK_DISTRIBUTED__COMM__TLS__{name}": text for name, text in values.items()})
        return
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=shared, ignore_cleanup_errors=True) as folder:
        for name, text in (("certificate.pem", certificate), ("key.pem", key)):
            with open(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
        yield Keys(security, Path(folder), {})
