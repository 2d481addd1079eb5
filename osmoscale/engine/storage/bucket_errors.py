"""What a failed request to S3 means. No text of the library is passed on: a server's reply may quote the keys."""

import os
import re
import socket
from http import HTTPStatus

from osmoscale.errors import InputError, OsmoscaleError

# The error codes in a server's reply, by what they mean.
KEY_CODES = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken")
EXPIRY_CODES = ("ExpiredToken", "TokenRefreshRequired")
REGION_CODES = ("AuthorizationHeaderMalformed", "PermanentRedirect", "IllegalLocationConstraintException")
FULL_CODES = ("QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "InsufficientStorage")
TRANSIENT_CODES = ("RequestTimeout", "IncompleteBody", "InternalError", "SlowDown", "ServiceUnavailable")

# The HTTP statuses of a client's errors that waiting may mend, and of a server's that it does not.
TRANSIENT_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.CONFLICT, HTTPStatus.TOO_MANY_REQUESTS)
LASTING_STATUSES = (HTTPStatus.NOT_IMPLEMENTED, HTTPStatus.INSUFFICIENT_STORAGE)

# How a server refuses a kind of request that it does not know.
UNSUPPORTED_STATUSES = (HTTPStatus.BAD_REQUEST, HTTPStatus.METHOD_NOT_ALLOWED, HTTPStatus.NOT_IMPLEMENTED)


class FailedRequest:
    """What can safely be told of a failed request, picked out of the text of obstore's error.

    Attributes:
        status: The HTTP status of the reply, if there was one.
        code: S3's name for the error, if the reply has one.
    """

    def __init__(self, text: str) -> None:
        status = re.search(r"status code: (\d+)", text)
        code = re.search(r"(?:<Code>|\(code: )(\w+)", text)  # the second is one key's part in a bulk delete
        self.status = int(status[1]) if status else None
        self.code = code[1] if code else None
        self._is_redirected = "redirect" in text
        self._is_untrusted = "certificate" in text.lower()
        self._lacks_keys = "api/token" in text  # the last place asked: a cloud's metadata service

    @property
    def is_transient(self) -> bool:
        """Whether the same request may succeed later, as after a lost connection or on a busy server."""
        if self.code in TRANSIENT_CODES:
            return True
        if self.status is None:
            return not (self.code or self._is_redirected or self._is_untrusted)
        is_server_error = self.status >= HTTPStatus.INTERNAL_SERVER_ERROR
        return self.status in TRANSIENT_STATUSES or (is_server_error and self.status not in LASTING_STATUSES)

    @property
    def is_denied(self) -> bool:
        """Whether the access keys are known, but lack a right."""
        return self.code == "AccessDenied" or (self.status == HTTPStatus.FORBIDDEN and not self.code)

    @property
    def is_unsupported(self) -> bool:
        """Whether the server does not know this kind of request."""
        other_causes = (*KEY_CODES, *EXPIRY_CODES, *REGION_CODES, *TRANSIENT_CODES)
        return self.status in UNSUPPORTED_STATUSES and self.code not in other_causes

    @property
    def is_beyond_the_end(self) -> bool:
        """Whether the object ends before the range of bytes that was asked for."""
        return self.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE

    def explained(self, bucket: str, url: str) -> OsmoscaleError:
        """Return the error to raise, which names the cause and the fix."""
        server = re.sub(r"//.*@", "//", endpoint() or "Amazon S3")  # without a user and a password
        reply = self.code or f"status {self.status}"

        if self.code == "NoSuchBucket":
            return InputError(f"{server} has no bucket {bucket!r}. Create it, or correct --store.")
        if self._lacks_keys:
            return InputError(f"There are no keys for {url}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
        if self.code == "RequestTimeTooSkewed":
            return OsmoscaleError(
                f"The clock of {socket.gethostname()} differs too much from that of {server} ({reply}). Have it set."
            )
        if self.code in EXPIRY_CODES:
            return InputError(
                f"The temporary keys for {server} have expired ({reply}). Renew them for the driver and the workers, "
                "and run the same command again: finished work is kept."
            )
        if self.code in KEY_CODES:
            return InputError(
                f"{server} rejects the keys ({reply}). Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY "
                "and, if they are temporary, AWS_SESSION_TOKEN."
            )
        if self.code in FULL_CODES or self.status == HTTPStatus.INSUFFICIENT_STORAGE:
            return OsmoscaleError(f"{url} is full ({reply}). Free some space and run the same command again.")
        if self.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN) or self.is_denied:
            return InputError(f"The keys may not use {url} ({reply}). They need to list, read, write and delete.")
        if self.code in REGION_CODES or self._is_redirected:
            return InputError(f"The bucket {bucket!r} is in another region. Set AWS_REGION.")
        if self._is_untrusted:
            return InputError(f"The certificate of {server} is not trusted. Name its authority in SSL_CERT_FILE.")

        trouble = f"fails ({reply})" if self.status or self.code else "does not answer"
        return OsmoscaleError(
            f"The endpoint {server} {trouble}. Check AWS_ENDPOINT_URL and the server, and run the same command again."
        )


def endpoint() -> str:
    """Return the server's address from the environment. It is empty if none is set, which means Amazon's."""
    for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"):
        if os.environ.get(name):
            return os.environ[name]
    return ""
