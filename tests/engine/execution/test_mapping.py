"""How a map's items are cut into tasks, and how its context reaches the workers."""

import heapq
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from osmoscale.engine.execution.maps.backlog import Backlog, TaskSizes


def rounds(sizes, workers):
    """Cut a whole backlog into tasks for so many workers, and return each task's range of items."""
    backlog = Backlog(sizes)
    parts = []
    while backlog:
        parts.append(backlog.take(workers))
    return parts


@given(
    st.integers(1, 3000), st.integers(1, 3000), st.integers(1, 300), st.booleans(), st.sampled_from([0, 1e-5, 1, 99])
)
def test_the_parts_cover_the_items_in_order(total, most, workers, costly, seconds):
    parts = rounds(TaskSizes(total, most, costly, seconds), workers)
    assert [item for part in parts for item in part] == list(range(total))
    assert all(0 < part.stop - part.start <= most for part in parts)


@pytest.mark.parametrize("workers", [48, 256])
def test_tasks_are_few_and_leave_no_tail_when_a_tenth_of_the_workers_is_slower(workers):
    parts = rounds(TaskSizes(10_000, 10_000, True, 0.8), workers)
    rng = random.Random(0)
    free = [(0.0, 1.5 if rng.random() < 0.1 else 1.0) for _ in range(workers)]
    heapq.heapify(free)
    for part in parts:
        time, slowness = heapq.heappop(free)
        heapq.heappush(free, (time + 0.8 * slowness * (part.stop - part.start), slowness))
    ends = np.array([time for time, _ in free])
    assert len(parts) < 2500
    assert ends.mean() / ends.max() > 0.93


def test_a_broadcast_is_unpickled_once_on_each_worker(session):
    def touch(broadcast, _):
        broadcast.content["uses"] += 1
        return broadcast.content["uses"]

    with session.broadcast({"uses": 0, "ballast": bytes(10**5)}) as broadcast:
        uses = [count for _ in range(5) for count in session.map(touch, broadcast, range(8))]
    assert len(uses) == 40
    assert uses.count(1) <= session.workers
