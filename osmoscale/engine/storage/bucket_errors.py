"""What a failed request to S3 means. No text of the library is passed on: a server's reply may quote the keys."""

import os
import re
import socket

from osmoscale.errors import InputError, OsmoscaleError

KEY_CODES = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken")
EXPIRY_CODES = ("ExpiredToken", "TokenRefreshRequired")
REGION_CODES = ("AuthorizationHeaderMalformed", "PermanentRedirect", "IllegalLocationConstraintException")
FULL_CODES = ("QuotaExceeded", "XMinioStorageFull", "XMinioAdminBucketQuotaExceeded", "InsufficientStorage")
PASSING_CODES = ("RequestTimeout", "IncompleteBody", "InternalError", "SlowDown", "ServiceUnavailable")


class FailedRequest:
    """What can safely be told of a failed request."""

    def __init__(self, text: str) -> None:
        status = re.search(r"status code: (\d+)", text)
        code = re.search(r"(?:<Code>|\(code: )(\w+)", text)  # the second is one key's part in a bulk delete
        self.status = int(status[1]) if status else None
        self.code = code[1] if code else None
        self._redirected, self._certificate = "redirect" in text, "certificate" in text.lower()
        self._lacks_keys = "api/token" in text  # the last place asked: a cloud's metadata service

    @property
    def may_pass(self) -> bool:
        if self.code in PASSING_CODES:
            return True
        if self.status is None:
            return not (self.code or self._redirected or self._certificate)
        return self.status in (408, 409, 429) or (self.status >= 500 and self.status not in (501, 507))

    @property
    def is_denied(self) -> bool:
        """The keys are known, but lack a right."""
        return self.code == "AccessDenied" or (self.status == 403 and not self.code)

    @property
    def is_unsupported(self) -> bool:
        other_causes = (*KEY_CODES, *EXPIRY_CODES, *REGION_CODES, *PASSING_CODES)
        return self.status in (400, 405, 501) and self.code not in other_causes

    def explained(self, bucket: str, url: str) -> OsmoscaleError:
        server, reply = endpoint() or "Amazon S3", self.code or f"status {self.status}"
        server = re.sub(r"//.*@", "//", server)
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
        if self.code in FULL_CODES or self.status == 507:
            return OsmoscaleError(f"{url} is full ({reply}). Free some space and run the same command again.")
        if self.status in (401, 403) or self.is_denied:
            return InputError(f"The keys may not use {url} ({reply}). They need to list, read, write and delete.")
        if self.code in REGION_CODES or self._redirected:
            return InputError(f"The bucket {bucket!r} is in another region. Set AWS_REGION.")
        if self._certificate:
            return InputError(f"The certificate of {server} is not trusted. Name its authority in SSL_CERT_FILE.")
        what = "does not answer" if not (self.status or self.code) else f"fails ({reply})"
        return OsmoscaleError(
            f"The endpoint {server} {what}. Check AWS_ENDPOINT_URL and the server, and run the same command again."
        )


def endpoint() -> str:
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    return next(filter(None, map(os.environ.get, names)), "")
