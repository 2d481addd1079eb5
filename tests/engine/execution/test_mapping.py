import heapq
import random
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from osmoscale.engine.execution.inbox import Inbox
from osmoscale.engine.execution.mapping import Cutter


def rounds(cutter, workers):
    parts = []
    while cutter.cut < cutter.total:
        parts += cutter.round(workers)
    return parts


@given(
    st.integers(1, 3000), st.integers(1, 3000), st.integers(1, 300), st.booleans(), st.sampled_from([0, 1e-5, 1, 99])
)
def test_the_parts_cover_the_items_in_order(total, most, workers, costly, seconds):
    parts = rounds(Cutter(total, most, costly, seconds), workers)
    assert [item for part in parts for item in range(total)[part]] == list(range(total))
    assert all(0 < part.stop - part.start <= most for part in parts)


@pytest.mark.parametrize("workers", [48, 256])
def test_tasks_are_few_and_leave_no_tail_when_a_tenth_of_the_workers_is_slower(workers):
    parts, rng = rounds(Cutter(10_000, 10_000, True, 0.8), workers), random.Random(0)
    free = [(0.0, 1.5 if rng.random() < 0.1 else 1.0) for _ in range(workers)]
    heapq.heapify(free)
    for part in parts:
        time, slowness = heapq.heappop(free)
        heapq.heappush(free, (time + 0.8 * slowness * (part.stop - part.start), slowness))
    ends = np.array([time for time, _ in free])
    assert len(parts) < 2500 and ends.mean() / ends.max() > 0.93


def test_a_parcel_is_unpickled_once_on_each_worker(session):
    def touch(parcel, _):
        parcel.content["uses"] += 1
        return parcel.content["uses"]

    with session.parcel({"uses": 0, "ballast": bytes(10**5)}) as parcel:
        uses = [count for _ in range(5) for count in session.map(touch, parcel, range(8))]
    assert len(uses) == 40 and uses.count(1) <= session.workers


def test_a_look_for_results_ends_even_if_its_time_is_up_at_once():
    def look():
        inbox = Inbox(None)
        for _ in range(2000):
            inbox._arrived.put([])
            inbox.collect(1e-6)
            inbox.collect(1e-6)

    (thread := threading.Thread(target=look, daemon=True)).start()
    thread.join(30)
    assert not thread.is_alive()
