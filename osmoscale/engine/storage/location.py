"""Where a campaign keeps its snapshots and checkpoints: in its folder, or where that folder's `store.json` says."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import Objects, ReadRetry, find, put_json
from osmoscale.engine.storage.store import Store
from osmoscale.errors import DamageError, FormatError, InputError, OsmoscaleError, refuse_if_newer
from osmoscale.host.extras import needs

POINTER = "store.json"  # the file in which a campaign folder remembers a store that is elsewhere
FORMAT_VERSION = 1  # of that file
ACCESS_TEST_PREFIX = ".probe-"  # how the keys of the objects begin that test the access to a store

Location = str | os.PathLike[str] | None  # as given to --store


def campaign_folder(folder: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a campaign folder, and refuse a URL."""
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", os.fspath(folder)):
        raise InputError("The campaign folder must be a folder of this machine. A bucket goes in --store.")
    return Path(folder).absolute()


def objects_at(location: str | os.PathLike[str]) -> Objects:
    """Return the folder or the bucket that a value of --store names. Nothing is read or written."""
    text = os.fspath(location).removeprefix("file://")
    if not text.strip():
        raise InputError("--store is empty. Give a folder, or s3://bucket/prefix.")

    url = re.fullmatch(r"([A-Za-z][A-Za-z0-9+]+)://?(.*)", text, re.DOTALL)  # a Path has lost one of the two slashes
    if not url:
        return Folder(Path(text).expanduser().absolute())

    scheme, address = url.groups()
    if scheme.lower() != "s3":
        raise InputError(
            f"--store takes a folder or s3://bucket/prefix, not {scheme}://. A server goes in AWS_ENDPOINT_URL."
        )
    return _bucket_at(address)


def _bucket_at(address: str) -> Objects:
    """Return the bucket at `address`, which is what follows "s3://"."""
    bucket, *parts = address.split("/")
    has_keys_or_query = any(character in address for character in "@?#")
    has_dots = any(part in (".", "..") for part in parts)
    if not re.fullmatch(r"[\w.-]+", bucket) or has_keys_or_query or has_dots:
        # The address is not quoted, since it may hold keys.
        raise InputError("--store must read s3://bucket/prefix. Keys and the server's address go in the environment.")
    with needs("s3"):
        from osmoscale.engine.storage.bucket import Bucket

    return Bucket(bucket, "/".join(part for part in parts if part))


def locate(folder: Path, wanted: Location = None) -> Objects:
    """Return the store of the campaign in `folder`: the one that is `wanted`, or else the one that it remembers.

    Raises:
        InputError: Going to the `wanted` store would leave trajectories behind.
    """
    home = Folder(campaign_folder(folder))
    home.catch_up()
    current = _remembered(home)
    objects = current if wanted is None else objects_at(wanted)
    for other in (home, current):
        if _is_same_folder(objects, other):
            objects = other  # one folder under two names must not wait for its own lease

    has_trajectories = bool(stores_in(objects.hasty()))  # this also tries the bucket, the keys and the endpoint
    if objects != current and not has_trajectories and (current.is_remote or stores_in(current)):
        forget = "" if current == home else f" To start afresh, delete {home.describe(POINTER)}."
        raise InputError(
            f"{folder} keeps its trajectories in {current.url}. Leave out --store, "
            f"or first copy the *.zarr folders to {objects.url}.{forget}"
        )
    return objects


def check_writable(objects: Objects) -> None:
    """Raise unless this process may write and delete in a bucket. For a folder, taking the lease shows that."""
    if objects.is_remote:
        with probe(objects.hasty()) as key:
            objects.hasty().delete([key])


def remember(folder: Path, objects: Objects) -> None:
    """Note in the campaign `folder` that its store is `objects`, so that later commands need no --store."""
    home = Folder(campaign_folder(folder))
    if objects == home:
        home.delete([POINTER])
    elif objects != _remembered(home):
        put_json(home, POINTER, {"format_version": FORMAT_VERSION, "url": objects.url})


def store_at(path: Path) -> Store:
    """Open the snapshot store that a path such as DIR/validation.zarr names; for DIR itself, the training set's."""
    if path.suffix == ".zarr":
        return Store.open(locate(path.parent), path.stem)
    return Store.open(locate(path), "snapshots")


def stores_at(path: Path) -> list[Store]:
    """Open all snapshot stores of a campaign folder, or the one that the path names."""
    if path.suffix == ".zarr":
        return [store_at(path)]
    objects = locate(path)
    return [Store.open(objects, name) for name in stores_in(objects)]


def stores_in(objects: Objects) -> list[str]:
    """Return the sorted names of the snapshot stores among `objects`, without ".zarr"."""
    return sorted(name.removesuffix(".zarr") for name in objects.list() if name.endswith(".zarr"))


@contextmanager
def probe(objects: Objects) -> Iterator[str]:
    """Keep a new object for the length of the block, and give its key.

    That shows that this process can write, and lets others show that they can read.
    """
    key = ACCESS_TEST_PREFIX + uuid.uuid4().hex
    objects.put(key, [key.encode()], durable=False)
    try:
        yield key
    finally:
        with suppress(OSError, OsmoscaleError):
            objects.hasty().delete([key])


def obstacle(objects: Objects, key: str) -> str | None:
    """Say why this process cannot read the driver's probe `key`, or cannot write beside it. None if it can do both."""
    retry = ReadRetry(objects)
    try:
        retry(objects.get, key)  # not hastily: a worker may join while the server restarts
        with probe(objects):
            return None
    except (DamageError, OSError):
        if objects.is_remote:
            return f"it cannot see what the driver wrote to {objects.url}. Give both the same AWS_ENDPOINT_URL."
        return (
            f"it cannot see or write the driver's folder {objects.url}. "
            "Use a folder on a shared file system, or --store with one or with a bucket."
        )
    except OsmoscaleError as error:
        return str(error)


def _is_same_folder(first: Objects, second: Objects) -> bool:
    """Tell whether both are folders, and the same one once links are followed."""
    return isinstance(first, Folder) and isinstance(second, Folder) and first.path.resolve() == second.path.resolve()


def _remembered(home: Folder) -> Objects:
    """Return the store that the campaign folder `home` points to; without a pointer, that is the folder itself."""
    if POINTER not in home.list():
        return home
    pointer = find(home, POINTER)
    if not isinstance(pointer.get("format_version"), int):
        raise FormatError(f"{home.describe(POINTER)} is damaged. Delete it, and give --store again.")
    refuse_if_newer(home.describe(POINTER), pointer["format_version"], FORMAT_VERSION)
    return objects_at(str(pointer.get("url", "")))
