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
SLOW_LINK = 2**17  # bytes a second. The server says nothing during an upload, so that gets the time it takes at this
# obstore takes these from AWS_ variables only if it is given no options at all.
HTTP_OPTIONS = (
    *("allow_http", "allow_invalid_certificates", "http1_only", "http2_only", "user_agent"),
    *("proxy_url", "proxy_ca_certificate", "proxy_excludes"),
    *("connect_timeout", "read_timeout", "timeout", "pool_idle_timeout", "pool_max_idle_per_host"),
)

_without_bulk_delete: set[str] = set()  # endpoints


class _Tuning(NamedTuple):
    """Of a client. The stall's time is doubled so often; `retry_seconds` lets obstore repeat a part of an upload."""

    doublings: int = 0
    retry_seconds: float = 0.0
    deletes_singly: bool = False


class _RefusedError(Exception):
    """The server gave one of the answers that the caller deals with."""


@dataclass(frozen=True)
class Bucket(Objects):
    """A request is tried again for `outage` seconds from its first failure, which lets the server restart."""

    name: str
    prefix: str
    outage: float = 180.0

    is_remote = True

    @property
    def url(self) -> str:
        return f"s3://{self.name}/{self.prefix}".rstrip("/")

    @property
    def lag(self) -> float:
        return 10.0  # S3 itself has none; a server that is just starting may

    def put(self, key: str, parts: Iterable[Any], *, durable: bool = True) -> None:
        with tempfile.SpooledTemporaryFile(PART_BYTES) as file:
            for part in parts:
                file.write(part)
            in_parts = file.tell() > PART_BYTES
            doublings = ceil(log2(1 + min(file.tell(), PART_BYTES) // SLOW_LINK / STALL_SECONDS))

            def upload(client: S3Store) -> None:
                file.seek(0)
                client.put(key, file, use_multipart=in_parts, chunk_size=PART_BYTES // 2, max_concurrency=2)

            self._request(upload, key, _Tuning(doublings, self.outage if in_parts else 0))

    def create(self, key: str, content: bytes) -> bool:
        def upload(client: S3Store) -> bool:
            try:
                client.put(key, content, mode="create")
            except AlreadyExistsError:
                return False
            return True

        return self._request(upload, key)

    def get(self, key: str, span: range | None = None) -> Any:
        def download(client: S3Store) -> Any:
            if span is None:
                return client.get(key).bytes()
            return client.get_range(key, start=span.start, end=span.stop)

        try:
            return self._request(download, key, expected=lambda failure: failure.is_denied)
        except _RefusedError:
            # To keys that may list only a prefix, S3 does not tell that an object is missing.
            if not self._request(lambda client: _is_listed(client, key), key):
                raise MissingError(f"{self.describe(key)} is missing or cut") from None
        return self._request(download, key)

    def list(self, prefix: str = "") -> set[str]:
        listing = self._request(lambda client: client.list_with_delimiter(prefix), prefix)
        keys = [*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])]
        return {key.rpartition("/")[2] for key in keys}

    def delete(self, keys: Collection[str]) -> None:
        def remove(client: S3Store) -> None:
            client.delete(sorted(keys))

        def remove_singly(client: S3Store) -> None:
            for key in keys:
                with suppress(FileNotFoundError):
                    client.delete(key)

        if keys and endpoint() not in _without_bulk_delete:
            with suppress(_RefusedError):
                return self._request(remove, min(keys), expected=lambda failure: failure.is_unsupported)
            _without_bulk_delete.add(endpoint())
        if keys:
            self._request(remove_singly, min(keys), _Tuning(deletes_singly=True))

    def free_bytes(self) -> None:
        return None

    def remove_unfinished(self) -> None:
        """An unfinished upload is no object. The bucket's lifecycle rule removes its parts."""

    def hasty(self) -> "Bucket":
        return replace(self, outage=2.0)

    def _request(
        self,
        call: Callable[[S3Store], T],
        key: str,
        tuning: _Tuning = _Tuning(),  # noqa: B008
        expected: Callable[[FailedRequest], bool] = lambda failure: False,
    ) -> T:
        """Raises `_RefusedError` for a failure that is `expected`."""
        variables = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
        deadline, pause = None, 0.1
        while True:
            start = time.monotonic()
            client = _client(self.name, self.prefix, variables, tuning)
            try:
                return call(client)
            except (BaseError, FileNotFoundError, ValueError) as error:
                failure = FailedRequest(str(error))
                if failure.status == 416 or (isinstance(error, FileNotFoundError) and failure.code != "NoSuchBucket"):
                    raise MissingError(f"{self.describe(key)} is missing or cut") from None
                if expected(failure):
                    raise _RefusedError from None
                deadline = deadline or time.monotonic() + self.outage
                if not failure.may_pass or time.monotonic() > deadline:
                    raise failure.explained(self.name, self.url) from None
            if tuning.doublings and time.monotonic() - start > STALL_SECONDS * 2**tuning.doublings:
                tuning = tuning._replace(doublings=tuning.doublings + 2)  # the link may be slower still
            time.sleep(pause)
            pause = min(2 * pause, 5.0)


def _is_listed(client: S3Store, key: str) -> bool:
    """Without reading the listing of its whole folder."""
    folder, _, name = key.rpartition("/")
    for entries in client.list(folder, offset=key[:-1] if name[:-1] else None):
        for entry in entries:
            if entry["path"] >= key:
                return entry["path"] == key
    return False


@lru_cache(maxsize=16)
def _client(bucket: str, prefix: str, variables: tuple[tuple[str, str], ...], tuning: _Tuning) -> S3Store:
    """obstore reads most `variables` from the environment itself; here they also tell when a client is out of date."""
    for name, value in variables:
        may_be_any_text = name.endswith(("_FILE", "_BUNDLE", "_PATH", "_CERTIFICATE"))
        if not (value.isascii() and value.isprintable()) and not may_be_any_text:
            raise InputError(f"{name} holds a line break or another stray character. Set it again.")
    if endpoint() and not re.fullmatch(r"https?://(\S*@)?[\w.:\[\]-]+(/\S*)?", endpoint()):
        raise InputError("AWS_ENDPOINT_URL must be an address such as https://s3.example.org.")

    stall = timedelta(seconds=STALL_SECONDS * 2**tuning.doublings)
    options: Any = {"allow_http": endpoint().startswith("http://"), "read_timeout": stall}
    options["timeout"] = stall + timedelta(hours=1)
    given = {name.removeprefix("AWS_").lower(): value for name, value in variables if value}
    options |= {name: given[name] for name in HTTP_OPTIONS if name in given}
    retries: Any = {"max_retries": 0}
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
