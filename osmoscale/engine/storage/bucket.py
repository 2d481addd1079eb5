"""Objects in S3-compatible storage, through obstore. Each process takes endpoint and keys from its own environment."""

import os
import re
import tempfile
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from math import ceil, log2
from typing import Any, NamedTuple, TypeVar

from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import S3Store

from osmoscale.engine.storage.bucket_errors import FailedRequest, endpoint
from osmoscale.engine.storage.objects import MissingError, Objects
from osmoscale.errors import InputError

T = TypeVar("T")

PART_BYTES = 2**25  # larger objects wait in a local file, and go up in parts
STALL_SECONDS = 60.0  # without a byte from the server, after which a request is made anew
# The server says nothing during an upload, so an upload is allowed the time that it would take at this speed.
SLOW_LINK = 2**17  # bytes a second
FIRST_PAUSE = 0.1  # seconds before a failed request is repeated; the pause doubles each time
LONGEST_PAUSE = 5.0  # seconds
HASTY_OUTAGE = 2.0  # seconds for which a hasty bucket repeats a request
# obstore takes these from AWS_ variables only if it is given no options at all.
HTTP_OPTIONS = (
    *("allow_http", "allow_invalid_certificates", "http1_only", "http2_only", "user_agent"),
    *("proxy_url", "proxy_ca_certificate", "proxy_excludes"),
    *("connect_timeout", "read_timeout", "timeout", "pool_idle_timeout", "pool_max_idle_per_host"),
)

Variables = tuple[tuple[str, str], ...]  # the environment's AWS_ variables, as sorted (name, value) pairs

_without_bulk_delete: set[str] = set()  # the endpoints that have refused one


class _Tuning(NamedTuple):
    """The settings of a client that differ from one request to another."""

    doublings: int = 0  # of STALL_SECONDS, for an upload that takes long
    retry_seconds: float = 0.0  # for which obstore itself repeats a failed part of an upload
    deletes_singly: bool = False  # with a request for each key

    @property
    def stall_seconds(self) -> float:
        """How long the server may be silent before the request is given up."""
        return STALL_SECONDS * 2**self.doublings


class _RefusedError(Exception):
    """The server gave one of the answers that the caller deals with."""


@dataclass(frozen=True)
class Bucket(Objects):
    """The objects under `prefix` in the bucket `name`.

    A request is tried again for `outage` seconds from its first failure, which lets the server restart.
    """

    name: str
    prefix: str
    outage: float = 180.0

    is_remote = True

    @property
    def url(self) -> str:
        return f"s3://{self.name}/{self.prefix}".rstrip("/")

    @property
    def lag(self) -> float:
        """S3 itself has no lag, but a server that is just starting may."""
        return 10.0

    def put(self, key: str, parts: Iterable[Any], *, durable: bool = True) -> None:
        """Upload the object, in parts if it is large. It is always durable."""
        with tempfile.SpooledTemporaryFile(PART_BYTES) as file:
            for part in parts:
                file.write(part)

            in_parts = file.tell() > PART_BYTES
            upload_seconds = min(file.tell(), PART_BYTES) // SLOW_LINK
            tuning = _Tuning(
                doublings=ceil(log2(1 + upload_seconds / STALL_SECONDS)),
                retry_seconds=self.outage if in_parts else 0,
            )

            def upload(client: S3Store) -> None:
                file.seek(0)
                client.put(key, file, use_multipart=in_parts, chunk_size=PART_BYTES // 2, max_concurrency=2)

            self._request(upload, key, tuning)

    def create(self, key: str, content: bytes) -> bool:
        """Upload on the condition that the key is free, which the server decides."""

        def upload(client: S3Store) -> bool:
            try:
                client.put(key, content, mode="create")
            except AlreadyExistsError:
                return False
            return True

        return self._request(upload, key)

    def get(self, key: str, span: range | None = None) -> Any:
        """Download the object. If that is denied, a listing tells whether it is merely missing."""

        def download(client: S3Store) -> Any:
            if span is None:
                return client.get(key).bytes()
            return client.get_range(key, start=span.start, end=span.stop)

        try:
            return self._request(download, key, expected=lambda failure: failure.is_denied)
        except _RefusedError:
            # S3 does not tell that an object is missing if the access keys may list only a prefix.
            if not self._request(lambda client: _is_listed(client, key), key):
                raise MissingError(f"{self.describe(key)} is missing or cut") from None
        return self._request(download, key)

    def list(self, prefix: str = "") -> set[str]:
        """Return the names of the objects, and of the longer prefixes, one level below `prefix`."""
        listing = self._request(lambda client: client.list_with_delimiter(prefix), prefix)
        keys = [*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])]
        return {key.rpartition("/")[2] for key in keys}

    def delete(self, keys: Collection[str]) -> None:
        """Delete in bulk, or key by key on a server that cannot."""

        def remove(client: S3Store) -> None:
            client.delete(sorted(keys))

        def remove_singly(client: S3Store) -> None:
            for key in keys:
                with suppress(FileNotFoundError):
                    client.delete(key)

        if not keys:
            return
        if endpoint() not in _without_bulk_delete:
            try:
                self._request(remove, min(keys), expected=lambda failure: failure.is_unsupported)
                return
            except _RefusedError:
                _without_bulk_delete.add(endpoint())
        self._request(remove_singly, min(keys), _Tuning(deletes_singly=True))

    def free_bytes(self) -> None:
        """Return None, since S3 does not tell how much room is left."""
        return None

    def remove_unfinished(self) -> None:
        """Do nothing: an unfinished upload is no object, and the bucket's lifecycle rule removes its parts."""

    def hasty(self) -> "Bucket":
        """Return this bucket, set to give up on an outage within seconds."""
        return replace(self, outage=HASTY_OUTAGE)

    def _request(
        self,
        call: Callable[[S3Store], T],
        key: str,
        tuning: _Tuning = _Tuning(),  # noqa: B008
        expected: Callable[[FailedRequest], bool] = lambda failure: False,
    ) -> T:
        """Return `call(client)`, which is repeated while its failure is transient and the outage is not too long.

        Raises:
            MissingError: There is no object `key`, or it ends before the range that was asked for.
            _RefusedError: The failure is `expected`.
            OsmoscaleError: Any other failure, in words for the user.
        """
        variables = tuple(sorted((name, value) for name, value in os.environ.items() if name.startswith("AWS_")))
        deadline = None
        pause = FIRST_PAUSE
        while True:
            start = time.monotonic()
            client = _client(self.name, self.prefix, variables, tuning)
            try:
                return call(client)
            except (BaseError, FileNotFoundError, ValueError) as error:
                failure = FailedRequest(str(error))
                is_missing = isinstance(error, FileNotFoundError) and failure.code != "NoSuchBucket"
                if is_missing or failure.is_beyond_the_end:
                    raise MissingError(f"{self.describe(key)} is missing or cut") from None
                if expected(failure):
                    raise _RefusedError from None
                if deadline is None:
                    deadline = time.monotonic() + self.outage
                if not failure.is_transient or time.monotonic() > deadline:
                    raise failure.explained(self.name, self.url) from None

            if tuning.doublings and time.monotonic() - start > tuning.stall_seconds:
                tuning = tuning._replace(doublings=tuning.doublings + 2)  # the link may be slower still
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)


def _is_listed(client: S3Store, key: str) -> bool:
    """Tell whether the bucket lists `key`, without reading the listing of its whole folder."""
    folder, _, name = key.rpartition("/")
    just_before = key[:-1] if len(name) > 1 else None
    for entries in client.list(folder, offset=just_before):
        for entry in entries:
            if entry["path"] >= key:
                return entry["path"] == key
    return False


@lru_cache(maxsize=16)
def _client(bucket: str, prefix: str, variables: Variables, tuning: _Tuning) -> S3Store:
    """Return an obstore client, which is kept for later requests.

    obstore reads most `variables` from the environment itself; here they also tell when a kept client is out of date.
    """
    _check_variables(variables)

    stall = timedelta(seconds=tuning.stall_seconds)
    options: Any = {
        "allow_http": endpoint().startswith("http://"),
        "read_timeout": stall,
        "timeout": stall + timedelta(hours=1),
    }
    from_environment = {name.removeprefix("AWS_").lower(): value for name, value in variables if value}
    options |= {name: from_environment[name] for name in HTTP_OPTIONS if name in from_environment}

    retries: Any = {"max_retries": 0}  # `_request` repeats whole requests
    if tuning.retry_seconds:
        retries = {"max_retries": 10, "retry_timeout": stall + timedelta(seconds=tuning.retry_seconds)}
    config: Any = {"disable_bulk_delete": True} if tuning.deletes_singly else {}

    try:
        return S3Store(bucket, prefix=prefix or None, client_options=options, retry_config=retries, **config)
    except (BaseError, ValueError):
        raise InputError(
            "The AWS_ variables cannot be used. Set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "and check the others."
        ) from None


def _check_variables(variables: Variables) -> None:
    """Refuse a variable with stray characters, and an endpoint that is no address. Neither is quoted."""
    for name, value in variables:
        may_be_any_text = name.endswith(("_FILE", "_BUNDLE", "_PATH", "_CERTIFICATE"))
        if not (value.isascii() and value.isprintable()) and not may_be_any_text:
            raise InputError(f"{name} holds a line break or another stray character. Set it again.")
    if endpoint() and not re.fullmatch(r"https?://(\S*@)?[\w.:\[\]-]+(/\S*)?", endpoint()):
        raise InputError("AWS_ENDPOINT_URL must be an address such as https://s3.example.org.")
