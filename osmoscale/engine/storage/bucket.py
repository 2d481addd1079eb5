"""Objects in S3-compatible storage, through obstore. Each process takes endpoint and keys from its own environment."""

import os
import re
import tempfile
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import S3Store

from osmoscale.engine.storage.objects import MissingError, Objects
from osmoscale.errors import InputError, OsmoscaleError

T = TypeVar("T")
PART_BYTES = 2**25  # larger objects wait in a local file, and go up in parts
KEY_CODES = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken")
REGION_CODES = ("AuthorizationHeaderMalformed", "PermanentRedirect", "IllegalLocationConstraintException")
FULL_CODES = ("QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "InsufficientStorage")


@dataclass(frozen=True)
class Bucket(Objects):
    """A request is tried again for `outage` seconds, which lets the server restart."""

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

            def upload(client: S3Store) -> None:
                file.seek(0)
                client.put(key, file, use_multipart=in_parts, chunk_size=PART_BYTES // 2, max_concurrency=2)

            self._request(upload, key)

    def create(self, key: str, content: bytes) -> bool:
        def upload(client: S3Store) -> bool:
            try:
                client.put(key, content, mode="create")
            except AlreadyExistsError:
                return False
            return True

        return self._request(upload, key)

    def get(self, key: str, span: range | None = None) -> Any:
        if span is None:
            return self._request(lambda client: client.get(key).bytes(), key)
        return self._request(lambda client: client.get_range(key, start=span.start, end=span.stop), key)

    def list(self, prefix: str = "") -> set[str]:
        listing = self._request(lambda client: client.list_with_delimiter(prefix), prefix)
        keys = [*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])]
        return {key.rpartition("/")[2] for key in keys}

    def delete(self, keys: Collection[str]) -> None:
        if keys:
            self._request(lambda client: client.delete(sorted(keys)), min(keys))

    def free_bytes(self) -> None:
        return None

    def remove_unfinished(self) -> None:
        """An unfinished upload is no object. The bucket's lifecycle rule removes its parts."""

    def hasty(self) -> "Bucket":
        return replace(self, outage=2.0)

    def _request(self, call: Callable[[S3Store], T], key: str) -> T:
        """No text of the library is passed on: a server's reply may quote the keys."""
        variables = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
        client, deadline, pause = _client(self.name, self.prefix, variables), time.monotonic() + self.outage, 0.1
        while True:
            try:
                return call(client)
            except (BaseError, FileNotFoundError, ValueError) as error:
                failure = _Failure(str(error))
                if failure.status == 416 or (isinstance(error, FileNotFoundError) and failure.code != "NoSuchBucket"):
                    raise MissingError(f"{self.describe(key)} is missing or cut") from None
                if not failure.may_pass or time.monotonic() > deadline:
                    raise failure.explained(self) from None
            time.sleep(pause)
            pause = min(2 * pause, 5.0)


class _Failure:
    """What can safely be told of a failed request."""

    def __init__(self, text: str) -> None:
        status, code = re.search(r"status code: (\d+)", text), re.search(r"<Code>(\w+)</Code>", text)
        self.status, self.code = int(status[1]) if status else None, code[1] if code else None
        self._redirected, self._certificate = "redirect" in text, "certificate" in text.lower()
        self._lacks_keys = "api/token" in text  # the last place asked: a cloud's metadata service

    @property
    def may_pass(self) -> bool:
        if self.status is None:
            return not (self._redirected or self._certificate)
        return self.status in (408, 409, 429) or (self.status >= 500 and self.status not in (501, 507))

    def explained(self, bucket: Bucket) -> OsmoscaleError:
        server, reply = _endpoint() or "Amazon S3", self.code or f"status {self.status}"
        server = re.sub(r"//.*@", "//", server)
        if self.code == "NoSuchBucket":
            return InputError(f"{server} has no bucket {bucket.name!r}. Create it, or correct --store.")
        if self._lacks_keys:
            return InputError(f"There are no keys for {bucket.url}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
        if self.code in KEY_CODES:
            return InputError(
                f"{server} rejects the keys ({reply}). Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY "
                "and, if they are temporary, AWS_SESSION_TOKEN."
            )
        if self.code in FULL_CODES or self.status == 507:
            return OsmoscaleError(f"{bucket.url} is full ({reply}). Free some space and run the same command again.")
        if self.status in (401, 403):
            return InputError(
                f"The keys may not use {bucket.url} ({reply}). They need to list, read, write and delete."
            )
        if self.code in REGION_CODES or self._redirected:
            return InputError(f"The bucket {bucket.name!r} is in another region. Set AWS_REGION.")
        if self._certificate:
            return InputError(f"The certificate of {server} is not trusted. Name its authority in SSL_CERT_FILE.")
        what = "does not answer" if self.status is None else f"fails ({reply})"
        return OsmoscaleError(
            f"The endpoint {server} {what}. Check AWS_ENDPOINT_URL and the server, and run the same command again."
        )


def _endpoint() -> str:
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    return next(filter(None, map(os.environ.get, names)), "")


@lru_cache(maxsize=4)
def _client(bucket: str, prefix: str, variables: tuple[tuple[str, str], ...]) -> S3Store:
    """obstore reads `variables` from the environment itself; here they tell when a client is out of date."""
    for name, value in variables:
        if not (value.isascii() and value.isprintable()) and not name.endswith(("_FILE", "_BUNDLE", "_PATH")):
            raise InputError(f"{name} holds a line break or another stray character. Set it again.")
    if _endpoint() and not re.fullmatch(r"https?://(\S*@)?[\w.:\[\]-]+(/\S*)?", _endpoint()):
        raise InputError("AWS_ENDPOINT_URL must be an address such as https://s3.example.org.")
    options: Any = {
        "allow_http": _endpoint().startswith("http://"),
        "timeout": timedelta(hours=1),
        "read_timeout": timedelta(seconds=60),
    }
    try:
        return S3Store(bucket, prefix=prefix or None, client_options=options, retry_config={"max_retries": 0})
    except (BaseError, ValueError):
        raise InputError(
            "The AWS_ variables cannot be used. Set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "and check the others."
        ) from None
