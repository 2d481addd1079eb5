"""One driver per campaign, on whichever node: a lease that its holder renews every few seconds, with a *beat*.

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
from osmoscale.host.progress import format_seconds, say

PREFIX = ".lease"
BEAT = 2.0  # seconds between two renewals
FEW_BEATS = 3  # so many in a row are not missed by chance
EXPIRY = 90.0  # seconds of silence: a minute for which a network file system may hide a beat, and a margin
LONG_AGO = 900.0  # seconds since the last beat, by the holder's clock, after which a few missed beats are proof enough

# A bucket that keeps versions keeps each beat. So there the beats slow down.
SLOWING = 0.05  # the pause between two, as a share of the lease's age
SLOWEST_BEAT = 30.0  # seconds

# Seconds of the storage's outage for which a holder waits.
BUCKET_OUTAGE = 180.0
FOLDER_OUTAGE = 1800.0  # Lustre's recovery blocks for up to a quarter of an hour

Holder = dict[str, Any]  # the content of a lease: who holds it, the "time" of its last beat, and if it is "released"
Life = Literal["alive", "gone", "unknown"]

_held_tokens: set[str] = set()  # of this process's leases


class Lease:
    """A context manager that holds the lease of `objects`, and renews it from a thread of its own.

    On entering, it raises if another driver is at work, and waits if one may just have died.
    """

    def __init__(self, objects: Objects) -> None:
        self._objects = objects.hasty()
        self._number = 0
        self._identity = {
            "format_version": 1,
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        self._taken_at = 0.0

        # Once the thread runs, it alone writes these three.
        self._renewed_at = 0.0
        self._renewal_error: Exception | None = None
        self._successor: Holder | None = None

        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_renewing, name="osmoscale-lease", daemon=True)

    def __enter__(self) -> Self:
        _held_tokens.add(self._identity["token"])  # before another thread can read the lease
        try:
            while not self._try_to_take():
                pass
        except BaseException:
            _held_tokens.discard(self._identity["token"])
            raise
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join(timeout=10)
        _held_tokens.discard(self._identity["token"])
        if not self.lost:
            with suppress(OSError, OsmoscaleError):  # then it expires
                self._write(released=True)

    @property
    def lost(self) -> bool:
        """Whether another driver is known to have taken over."""
        return self._successor is not None

    @property
    def is_certain(self) -> bool:
        """Whether it was renewed so lately that no other driver can have taken it."""
        return not self.lost and abs(time.time() - self._renewed_at) < EXPIRY / 2

    def confirm(self) -> None:
        """Raise if another driver has taken over. After a stall, this waits for the renewal that tells."""
        start = time.monotonic()
        is_announced = False
        outage = BUCKET_OUTAGE if self._objects.is_remote else FOLDER_OUTAGE
        while not self.is_certain:
            if self._successor is not None:
                raise OsmoscaleError(
                    f"Another driver{_whereabouts(self._successor)} has taken over {self._objects.url} while this one "
                    "was stalled or cut off, so this one stops. Nothing is lost."
                )
            if not is_announced and time.monotonic() - start > FEW_BEATS * BEAT:
                say(f"{self._objects.url} does not answer. Waiting for it for up to {format_seconds(outage)}.")
                is_announced = True
            if time.monotonic() - start > outage:
                if self._renewal_error:
                    raise self._renewal_error
                raise OsmoscaleError(f"{self._objects.url} hangs. Check it, and run the command again.")
            time.sleep(0.1)

    def _try_to_take(self) -> bool:
        """Take the next number once the holder is gone. Return False if another driver was quicker."""
        number, holder = _latest(self._objects)
        is_ours = holder.get("token") == self._identity["token"]  # if only the answer to `create` was lost
        if not is_ours:
            self._wait_until_gone(holder)
            number += 1
            if not self._objects.create(_key(number), json.dumps(self._content()).encode()):
                time.sleep(0.2)
                return False

        self._number = number
        self._taken_at = time.time()
        self._renewed_at = self._taken_at

        numbers = _numbers(self._objects)
        if max(numbers, default=number) > number:  # the first listing was out of date
            self._objects.delete([_key(number)])
            return False
        self._objects.delete([_key(old) for old in numbers if old < number])
        return True

    def _wait_until_gone(self, holder: Holder) -> None:
        """Return once `holder` has let go, has died, or has stayed silent for long enough. Raise if it lives."""
        life = _life(holder)
        if life == "unknown":
            seconds = self._seconds_to_watch(holder)
            seconds_left = seconds - FEW_BEATS * BEAT

            def announce() -> None:
                say(
                    f"The last driver{_whereabouts(holder)} is silent. Going on in {seconds_left:.0f} s if it stays so."
                )

            life, holder = _watch(self._objects, holder, seconds, announce)

        if life == "alive":
            raise OsmoscaleError(
                f"Another driver{_whereabouts(holder)} is working in {self._objects.url}. "
                "Wait for it, stop it, or use another output folder and store."
            )

    def _seconds_to_watch(self, holder: Holder) -> float:
        """Return for how long `holder` must stay silent to count as dead."""
        if _age(holder) > LONG_AGO:
            slowest_beat = SLOWEST_BEAT if self._objects.is_remote else 0.0
            return FEW_BEATS * BEAT + slowest_beat
        return EXPIRY

    def _keep_renewing(self) -> None:
        """Renew the lease at each beat until it is let go or lost. This is the thread's loop."""
        while not self.lost and not self._stop.wait(BEAT):
            try:
                self._renew()
            except (OSError, OsmoscaleError) as error:
                self._renewal_error = error

    def _renew(self) -> None:
        """Write a beat if one is due, unless another driver has taken over."""
        start = time.time()
        number, holder = _latest(self._objects)
        is_anothers = "token" in holder and holder["token"] != self._identity["token"]
        if number > self._number or (number == self._number and is_anothers):
            self._successor = holder
            return

        pause = min(SLOWING * (start - self._taken_at), SLOWEST_BEAT) if self._objects.is_remote else 0
        if abs(start - self._renewed_at) >= pause:
            self._write()
            self._renewed_at = start

    def _write(self, **more: Any) -> None:
        """Write the lease anew, with any `more` entries."""
        put_json(self._objects, _key(self._number), self._content() | more, durable=False)

    def _content(self) -> Holder:
        """Return the content of this lease for a beat at the present time."""
        return {**self._identity, "time": time.time()}


def silent_seconds(objects: Objects) -> float | None:
    """Return the seconds for which the holder has given no sign of life: 0 if it lives, and None if there is none.

    A holder that cannot be judged at once is watched for a few beats.
    """
    _, holder = _latest(objects)
    life = _life(holder)
    age = _age(holder)

    if life == "unknown":
        if "time" in holder and 0 <= age < 2 * BEAT:
            return 0.0
        life, _ = _watch(objects, holder, FEW_BEATS * BEAT)

    if life == "unknown" and age < EXPIRY:
        return max(age, 0) + FEW_BEATS * BEAT
    return 0.0 if life == "alive" else None


def _life(holder: Holder) -> Life:
    """Return whether a holder lives, as far as that can be told without waiting."""
    if holder.get("released"):
        return "gone"
    if holder.get("machine") != _machine():
        return "unknown"
    if holder["pid"] == os.getpid():
        return "alive" if holder["token"] in _held_tokens else "gone"

    try:
        os.kill(holder["pid"], 0)  # sends no signal, and raises if there is no such process
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return "gone"
        return "alive" if process.create_time() == holder["started"] else "unknown"
    except ProcessLookupError:
        return "gone"
    except (PermissionError, psutil.Error):  # another user's process
        return "unknown"


def _age(holder: Holder) -> float:
    """Return the seconds since a holder's last beat, if its clock agrees with ours. It is 0 if none can be read."""
    return time.time() - holder.get("time", time.time())


def _watch(
    objects: Objects, holder: Holder, seconds: float, announce: Callable[[], None] | None = None
) -> tuple[Life, Holder]:
    """Look for a beat for `seconds`. Return the holder's life, "unknown" if no beat came, and the latest holder.

    Only the pauses count: while the storage blocks this process, it blocks the holder's beats too.
    `announce` is called once, after a few beats' time.
    """
    watched = 0.0
    while watched < seconds:
        if announce and watched > FEW_BEATS * BEAT:
            announce()
            announce = None

        pause = min(BEAT / 4, 0.1 + watched / 4)
        time.sleep(pause)
        watched += pause

        _, latest = _latest(objects)
        if not latest or latest == holder:
            continue
        life = _life(latest)
        if life != "unknown":
            return life, latest
        if holder:
            return "alive", latest
        holder = latest  # it could not be read before, so this is no beat yet
    return "unknown", holder


def _latest(objects: Objects) -> tuple[int, Holder]:
    """Return the highest number of a lease, and its holder, which is empty if it cannot be read just now."""
    numbers = _numbers(objects)
    if not numbers:
        return 0, {"released": True}

    highest = max(numbers)
    try:
        return highest, get_json(objects, _key(highest))
    except DamageError:
        return highest, {}


def _numbers(objects: Objects) -> list[int]:
    """Return the numbers of the leases that exist."""
    return [int(name) for name in objects.list(PREFIX) if name.isdigit()]


def _key(number: int) -> str:
    """Return the key of the object that is the lease of that `number`."""
    return f"{PREFIX}/{number}"


def _whereabouts(holder: Holder) -> str:
    """Return a holder's process and host in brackets, to follow the word "driver"; or nothing if they are unknown."""
    return f" (process {holder['pid']} on {holder['host']})" if "pid" in holder else ""


def _machine() -> str:
    """Return a name for what process ids are relative to. Host names alone repeat, in containers and as "localhost"."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        boot = str(psutil.boot_time())
        namespace = ""
    return f"{socket.gethostname()} {boot} {namespace}"
