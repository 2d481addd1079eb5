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

FORMAT_VERSION = 1
POINTER = "store.json"
PROBE = ".probe-"

Location = str | os.PathLike[str] | None


def campaign_folder(folder: str | os.PathLike[str]) -> Path:
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", os.fspath(folder)):
        raise InputError("The campaign folder must be a folder of this machine. A bucket goes in --store.")
    return Path(folder).absolute()


def objects_at(location: str | os.PathLike[str]) -> Objects:
    text = os.fspath(location).removeprefix("file://")
    if not text.strip():
        raise InputError("--store is empty. Give a folder, or s3://bucket/prefix.")
    # A Path has lost one of the two slashes.
    if not (url := re.fullmatch(r"([A-Za-z][A-Za-z0-9+]+)://?(.*)", text, re.DOTALL)):
        return Folder(Path(text).expanduser().absolute())
    if url[1].lower() != "s3":
        raise InputError(
            f"--store takes a folder or s3://bucket/prefix, not {url[1]}://. A server goes in AWS_ENDPOINT_URL."
        )
    bucket, *parts = url[2].split("/")
    if not re.fullmatch(r"[\w.-]+", bucket) or set(url[2]) & set("@?#") or {".", ".."} & set(parts):
        # Not quoted, since it may hold keys.
        raise InputError("--store must read s3://bucket/prefix. Keys and the server's address go in the environment.")
    with needs("s3"):
        from osmoscale.engine.storage.bucket import Bucket

    return Bucket(bucket, "/".join(filter(None, parts)))


def locate(folder: Path, wanted: Location = None) -> Objects:
    """The store of the campaign in `folder`. Another one is `wanted` only if no trajectory would be left behind."""
    home = Folder(campaign_folder(folder))
    home.catch_up()
    current = _remembered(home)
    objects = current if wanted is None else objects_at(wanted)
    for known in (home, current):
        if isinstance(objects, Folder) and isinstance(known, Folder) and objects.path.resolve() == known.path.resolve():
            objects = known  # one folder under two names must not wait for its own lease
    has_trajectories = bool(stores_in(objects.hasty()))  # this also tries the bucket, the keys and the endpoint
    if objects != current and not has_trajectories and (current.is_remote or stores_in(current)):
        forget = "" if current == home else f" To start afresh, delete {home.describe(POINTER)}."
        raise InputError(
            f"{folder} keeps its trajectories in {current.url}. Leave out --store, "
            f"or first copy the *.zarr folders to {objects.url}.{forget}"
        )
    return objects


def check_writable(objects: Objects) -> None:
    """For a folder, taking the lease shows that."""
    if objects.is_remote:
        with probe(objects.hasty()) as key:
            objects.hasty().delete([key])


def remember(folder: Path, objects: Objects) -> None:
    home = Folder(campaign_folder(folder))
    if objects == home:
        home.delete([POINTER])
    elif objects != _remembered(home):
        put_json(home, POINTER, {"format_version": FORMAT_VERSION, "url": objects.url})


def store_at(path: Path) -> Store:
    """The store that a path such as DIR/validation.zarr names; of a campaign folder, the training set's."""
    folder, name = (path.parent, path.stem) if path.suffix == ".zarr" else (path, "snapshots")
    return Store.open(locate(folder), name)


def stores_at(path: Path) -> list[Store]:
    """All snapshot stores of a campaign folder, or the one that the path names."""
    if path.suffix == ".zarr":
        return [store_at(path)]
    objects = locate(path)
    return [Store.open(objects, name) for name in stores_in(objects)]


def stores_in(objects: Objects) -> list[str]:
    """The names of the snapshot stores."""
    return sorted(name.removesuffix(".zarr") for name in objects.list() if name.endswith(".zarr"))


@contextmanager
def probe(objects: Objects) -> Iterator[str]:
    """The key of a new object, which shows that this process can write, and lets others show that they can read."""
    key = PROBE + uuid.uuid4().hex
    objects.put(key, [key.encode()], durable=False)
    try:
        yield key
    finally:
        with suppress(OSError, OsmoscaleError):
            objects.hasty().delete([key])


def obstacle(objects: Objects, key: str) -> str | None:
    """Why this process cannot read the driver's probe `key`, or cannot write beside it."""
    try:
        ReadRetry(objects)(objects.get, key)  # not hastily: a worker may join while the server restarts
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


def _remembered(home: Folder) -> Objects:
    if POINTER not in home.list():
        return home
    pointer = find(home, POINTER)
    if not isinstance(pointer.get("format_version"), int):
        raise FormatError(f"{home.describe(POINTER)} is damaged. Delete it, and give --store again.")
    refuse_if_newer(home.describe(POINTER), pointer["format_version"], FORMAT_VERSION)
    return objects_at(str(pointer.get("url", "")))
