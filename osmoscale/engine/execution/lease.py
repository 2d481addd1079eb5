"""One driver per campaign, on whichever node: a lease that its holder renews every few seconds.

Leases are numbered objects, and the highest counts. A driver takes the next number, which only one can
create, once the holder has let go or is dead. A holder is dead if its process is gone from this machine, or if
the newcomer has itself watched it stay silent. So no lock has to cross nodes, and no clocks have to agree.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, Self

import psutil

from osmoscale.engine.storage.objects import Objects, get_json, put_json
from osmoscale.errors import DamageError, OsmoscaleError
from osmoscale.host.progress import duration, say

PREFIX = ".lease"
BEAT = 2.0
EXPIRY = 90.0  # of silence: a minute for which a network file system may hide a beat, and a margin
LONG_AGO = 900.0  # after this, by the holder's clock, a few missed beats are proof enough
# A bucket that keeps versions keeps each beat. So there the beats slow down, to this share of the lease's age.
SLOWING, SLOWEST_BEAT = 0.05, 30.0
# Seconds of the storage's outage for which a holder waits. Lustre's recovery blocks for up to a quarter of an hour.
BUCKET_OUTAGE, FOLDER_OUTAGE = 180.0, 1800.0

Holder = dict[str, Any]
_held: set[str] = set()  # the tokens of this process's leases


class Lease:
    """A context manager. It raises if another driver is at work, and waits if one may just have died."""

    def __init__(self, objects: Objects) -> None:
        self._objects, self._number = objects.hasty(), 0
        self._holder = {
            "format_version": 1,
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        self._taken = self._renewed = 0.0
        self._error: Exception | None = None
        self._successor: Holder | None = None
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="osmoscale-lease", daemon=True)

    def __enter__(self) -> Self:
        _held.add(self._holder["token"])
        try:
            while not self._take():
                pass
        except BaseException:
            _held.discard(self._holder["token"])
            raise
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._heart.join(10)
        _held.discard(self._holder["token"])
        if not self.lost:
            with suppress(OSError, OsmoscaleError):  # then it expires
                self._write(released=True)

    @property
    def lost(self) -> bool:
        return self._successor is not None

    @property
    def is_certain(self) -> bool:
        """Whether it was renewed so lately that no other driver can have taken it."""
        return not self.lost and abs(time.time() - self._renewed) < EXPIRY / 2

    def confirm(self) -> None:
        """Raise if another driver has taken over. After a stall, that takes a renewal to tell."""
        start, is_told = time.monotonic(), False
        outage = BUCKET_OUTAGE if self._objects.is_remote else FOLDER_OUTAGE
        while not self.is_certain:
            if self._successor is not None:
                raise OsmoscaleError(
                    f"Another driver{_named(self._successor)} has taken over {self._objects.url} while this one "
                    "was stalled or cut off, so this one stops. Nothing is lost."
                )
            if not is_told and time.monotonic() - start > 3 * BEAT:
                say(f"{self._objects.url} does not answer. Waiting for it for up to {duration(outage)}.")
                is_told = True
            if time.monotonic() - start > outage:
                raise self._error or OsmoscaleError(f"{self._objects.url} hangs. Check it, and run the command again.")
            time.sleep(0.1)

    def _take(self) -> bool:
        number, holder = _latest(self._objects)
        if holder.get("token") != self._holder["token"]:  # ours, if only the answer to `create` was lost
            self._outwait(holder)
            number += 1
            if not self._objects.create(_key(number), json.dumps(self._content()).encode()):
                time.sleep(0.2)
                return False
        self._number = number
        self._taken = self._renewed = time.time()
        numbers = _numbers(self._objects)
        if max(numbers, default=number) > number:  # the first listing was out of date
            self._objects.delete([_key(number)])
            return False
        self._objects.delete([_key(old) for old in numbers if old < number])
        return True

    def _outwait(self, holder: Holder) -> None:
        life = _life(holder)
        if life == "unknown":
            few_beats = 3 * BEAT + SLOWEST_BEAT * self._objects.is_remote
            seconds = few_beats if time.time() - holder.get("time", time.time()) > LONG_AGO else EXPIRY

            def announce() -> None:
                say(
                    f"The last driver{_named(holder)} is silent. Going on in {seconds - 3 * BEAT:.0f} s if it stays so."
                )

            life, holder = _watch(self._objects, holder, seconds, announce)
        if life == "alive":
            raise OsmoscaleError(
                f"Another driver{_named(holder)} is working in {self._objects.url}. "
                "Wait for it, stop it, or use another output folder and store."
            )

    def _beat(self) -> None:
        while not self.lost and not self._stop.wait(BEAT):
            try:
                self._renew()
            except (OSError, OsmoscaleError) as error:
                self._error = error

    def _renew(self) -> None:
        start = time.time()
        number, holder = _latest(self._objects)
        is_ours = holder.get("token", self._holder["token"]) == self._holder["token"]
        if number > self._number or (number == self._number and not is_ours):
            self._successor = holder
            return
        pause = min(SLOWING * (start - self._taken), SLOWEST_BEAT) if self._objects.is_remote else 0
        if abs(start - self._renewed) >= pause:
            self._write()
            self._renewed = start

    def _write(self, **more: Any) -> None:
        put_json(self._objects, _key(self._number), self._content() | more, durable=False)

    def _content(self) -> Holder:
        return {**self._holder, "time": time.time()}


def silence(objects: Objects) -> float | None:
    """For how long the holder has given no sign of life: 0 if it lives, and None if there is none."""
    _, holder = _latest(objects)
    life, age = _life(holder), time.time() - holder.get("time", time.time())
    if life == "unknown" and "time" in holder and 0 <= age < 2 * BEAT:
        return 0.0
    if life == "unknown":
        life, _ = _watch(objects, holder, 3 * BEAT)
    if life == "unknown" and age < EXPIRY:
        return max(age, 0) + 3 * BEAT
    return 0.0 if life == "alive" else None


Life = Literal["alive", "gone", "unknown"]


def _life(holder: Holder) -> Life:
    """What can be told without waiting."""
    if holder.get("released"):
        return "gone"
    if holder.get("machine") != _machine():
        return "unknown"
    if holder["pid"] == os.getpid():
        return "alive" if holder["token"] in _held else "gone"
    try:
        os.kill(holder["pid"], 0)
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return "gone"
        return "alive" if process.create_time() == holder["started"] else "unknown"
    except ProcessLookupError:
        return "gone"
    except (PermissionError, psutil.Error):  # another user's process
        return "unknown"


def _watch(
    objects: Objects, holder: Holder, seconds: float, announce: Callable[[], None] | None = None
) -> tuple[Life, Holder]:
    """Look for a beat. The outcome is "unknown" if none came.

    Only the pauses count: while the storage blocks this process, it blocks the holder's beats too.
    """
    watched = 0.0
    while watched < seconds:
        if announce and watched > 3 * BEAT:
            announce()
            announce = None
        pause = min(BEAT / 4, 0.1 + watched / 4)
        time.sleep(pause)
        watched += pause
        if (now := _latest(objects)[1]) and now != holder:
            if (life := _life(now)) != "unknown" or holder:
                return "gone" if life == "gone" else "alive", now
            holder = now  # it could not be read before, so this is no beat yet
    return "unknown", holder


def _latest(objects: Objects) -> tuple[int, Holder]:
    """The highest number and its holder, which is empty if it cannot be read just now."""
    if not (numbers := _numbers(objects)):
        return 0, {"released": True}
    try:
        return max(numbers), get_json(objects, _key(max(numbers)))
    except DamageError:
        return max(numbers), {}


def _numbers(objects: Objects) -> list[int]:
    return [int(name) for name in objects.list(PREFIX) if name.isdigit()]


def _key(number: int) -> str:
    return f"{PREFIX}/{number}"


def _named(holder: Holder) -> str:
    return f" (process {holder['pid']} on {holder['host']})" if "pid" in holder else ""


def _machine() -> str:
    """What process ids are relative to. Host names alone repeat, in containers and as "localhost"."""
    try:
        marks = Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")
    except OSError:
        marks = str(psutil.boot_time()), ""
    return " ".join([socket.gethostname(), *marks])
