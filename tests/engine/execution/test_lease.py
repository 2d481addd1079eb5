"""The lease's rules, with a short beat. `tests/sites` has it across nodes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from osmoscale import OsmoscaleError
from osmoscale.engine.execution import lease
from osmoscale.engine.execution.lease import Lease, silent_seconds
from osmoscale.engine.storage.folder import Folder
from osmoscale.engine.storage.objects import put_json


@pytest.fixture
def home(tmp_path, monkeypatch):
    """Return a folder whose lease beats every 0.1 s, and expires after 2 s."""
    monkeypatch.setattr(lease, "BEAT", 0.1)
    monkeypatch.setattr(lease, "EXPIRY", 2.0)
    return Folder(tmp_path)


def beat(home, clock_error=0.0, number=1):
    """Write the lease as a driver on another machine would, whose clock is off by so many seconds."""
    holder = {"token": "t", "machine": "another", "host": "far", "pid": 1, "time": time.time() + clock_error}
    put_json(home, f".lease/{number}", holder)


def test_of_drivers_that_start_together_one_gets_in(home):
    def attempt(_):
        try:
            return stack.enter_context(Lease(home))
        except OsmoscaleError:
            return None

    for _ in range(5):
        with ExitStack() as stack, ThreadPoolExecutor(6) as pool:
            assert len(list(filter(None, pool.map(attempt, range(6))))) == 1
    assert home.list(".lease") == {"5"}
    assert silent_seconds(home) is None


@pytest.mark.parametrize("clock_error", [-7200, 0, 7200])
def test_a_live_holder_is_respected_and_a_dead_one_replaced_whatever_its_clock(home, clock_error):
    stop = threading.Event()

    def live():
        while not stop.wait(0.05):
            beat(home, clock_error)

    beat(home, clock_error)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(live)
        try:
            assert silent_seconds(home) == 0
            with pytest.raises(OsmoscaleError, match="process 1 on far"), Lease(home):
                pass
        finally:
            stop.set()
    with Lease(home):
        assert home.list(".lease") == {"2"}


def test_a_holder_that_has_just_fallen_silent_is_waited_for(home):
    beat(home, -0.5)
    assert silent_seconds(home) >= 0.5
    start = time.monotonic()
    with Lease(home):
        assert time.monotonic() - start >= lease.EXPIRY


def test_an_unreadable_lease_expires(home):
    home.put(".lease/4", [b"{"])
    with Lease(home):
        assert home.list(".lease") == {"5"}


@pytest.mark.parametrize("number", [1, 2])
def test_a_holder_that_was_replaced_stops_and_leaves_the_new_lease_alone(home, number):
    with Lease(home) as held, pytest.raises(OsmoscaleError, match=r"on far.* taken over"):
        for _ in range(100):
            beat(home, number=number)
            time.sleep(0.05)
            held.confirm()
    assert b"far" in home.get(f".lease/{number}")


class Blocking(Folder):
    """A folder whose listings block up to the time `until`, as Lustre's do while a server recovers."""

    until = 0.0

    def list(self, prefix=""):
        time.sleep(max(0, Blocking.until - time.monotonic()))
        return super().list(prefix)


def test_a_holder_outlasts_a_file_system_that_blocks_for_longer_than_the_lease(home, monkeypatch, capsys):
    monkeypatch.setattr(lease, "EXPIRY", 0.6)
    monkeypatch.setattr(lease, "BUCKET_OUTAGE", 0.1)
    with Lease(Blocking(home.path)) as held:
        Blocking.until = time.monotonic() + 1.5
        time.sleep(0.5)
        held.confirm()
    assert "does not answer" in capsys.readouterr().err


def test_the_time_for_which_a_newcomer_is_blocked_is_no_silence_of_the_holder(home, monkeypatch):
    def block_and_beat():
        time.sleep(0.2)
        Blocking.until = time.monotonic() + 1.2
        time.sleep(1.4)
        beat(home)

    monkeypatch.setattr(lease, "EXPIRY", 1.0)
    beat(home)
    threading.Thread(target=block_and_beat).start()
    with pytest.raises(OsmoscaleError, match="is working in"), Lease(Blocking(home.path)):
        pass
