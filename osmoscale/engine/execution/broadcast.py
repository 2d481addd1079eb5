"""An object that is pickled once on the driver, and unpickled once on each worker."""

import pickle
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
from distributed import get_worker
from distributed.utils import sync

from osmoscale.engine.execution.link import SchedulerLink
from osmoscale.errors import OsmoscaleError

INLINE_BYTES = 2**14  # a payload up to this size rides with each task, which costs the scheduler less than a request

_by_token: WeakValueDictionary[str, "Broadcast"] = WeakValueDictionary()  # those that this process has received


class Broadcast:
    """A handle that is cheap to send, and by which a worker gets the `content`.

    A worker keeps the content for as long as one map after the other refers to it. The `payload` is the pickled
    content, or None if that waits in the scheduler's metadata under `channel` and `token`.
    """

    def __init__(self, channel: str, token: str, payload: bytes | None) -> None:
        self._channel = channel
        self._token = token
        self._payload = payload

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._channel, self._token, self._payload)

    @cached_property
    def content(self) -> Any:
        """The object that was broadcast. It can be read only on a worker."""
        worker = get_worker()
        payload = self._payload
        if payload is None:
            # Fetched and not pushed, so that late joiners need no special care.
            keys = [self._channel, self._token]
            payload = sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=None)
        if payload is None:
            raise OsmoscaleError("The scheduler has lost the task's data. Run the same command again.")
        return pickle.loads(payload)


def _received(channel: str, token: str, payload: bytes | None) -> Broadcast:
    """Unpickle a handle as the one that this process has already, if any, so that its content is reused."""
    return _by_token.setdefault(token, Broadcast(channel, token, payload))


@contextmanager
def broadcast(link: SchedulerLink, channel: str, content: Any) -> Iterator[Broadcast]:
    """Offer `content` to the workers during the block. If large, it waits in the scheduler's metadata at `channel`."""
    try:
        payload = cloudpickle.dumps(content)
    except Exception as error:
        raise OsmoscaleError(f"A task's function or context cannot be sent to the workers ({error}).") from error

    token = uuid.uuid4().hex
    if len(payload) <= INLINE_BYTES:
        yield Broadcast(channel, token, payload)
        return

    link.ask("set_metadata", keys=[channel, token], value=payload)
    try:
        yield Broadcast(channel, token, None)
    finally:
        link.tell("set_metadata", keys=[channel, token], value=None)
