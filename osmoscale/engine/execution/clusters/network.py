"""Where a cluster across nodes listens, and the keys that keep others out."""

import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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


def worker_arguments(address: str, interface: str | None, keys: Path | None) -> list[str]:
    """The flags of `dask worker` that say where it listens, for a scheduler at `address`."""
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if interface:
        arguments += ["--interface", interface]
    elif f"//{LOOPBACK}:" in address:
        arguments += ["--host", LOOPBACK]
    if keys:
        certificate, key = str(keys / "certificate.pem"), str(keys / "key.pem")
        arguments += [
            "--protocol",
            "tls",
            "--tls-ca-file",
            certificate,
            "--tls-cert",
            certificate,
            "--tls-key",
            key,
        ]
    return arguments


@contextmanager
def private_keys(folder: Path) -> Iterator[tuple[Any, Path]]:
    """A key for one run, and the folder from which workers read it. Only the user can, and it is removed."""
    security = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=folder) as keys:
        for name, text in (
            ("certificate.pem", security.tls_worker_cert),
            ("key.pem", security.tls_worker_key),
        ):
            with open(os.open(Path(keys, name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(text)
        yield security, Path(keys)
