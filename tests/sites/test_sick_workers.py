"""Workers that misbehave, as real processes. No parameter may suffer for it."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from distributed import get_worker
from support.faults import (
    Ailing,
    assert_all_but,
    compute_in_c,
    freeze_once,
    local,
    log,
    misbehave,
    number_of_this_worker,
    status,
    table,
)

from osmoscale import OsmoscaleError, engine
from osmoscale.engine.execution.clusters.scheduler import own_scheduler
from osmoscale.engine.execution.maps import stragglers
from osmoscale.engine.execution.workers import pool, pulse
from osmoscale.node.settings import LOOPBACK


@pytest.fixture
def short_silence(monkeypatch):
    """Shorten the silence that counts as a freeze. Our own workers beat every 20 s; these times suit Dask's."""
    monkeypatch.setattr(pulse, "SILENCE", 4.0)
    monkeypatch.setattr(pulse, "INTERVAL", 0.5)


def events(folder, event):
    """Return the incidents of that kind from a campaign's status."""
    return [incident for incident in status(folder)["incidents"] if incident["event"] == event]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("nan", "not finite"),
        ("io", "Input/output error"),
        ("import", "ImportError"),
        ("no memory", "--memory-limit"),
        ("crashes", "Segmentation fault"),
    ],
)
def test_a_sick_worker_costs_no_parameter_and_is_retired_by_name(fault, words, tmp_path, cli):
    rows = 150 if fault == "crashes" else 60  # each crash takes a restart
    with local(tmp_path) as session:
        assert_all_but(engine.run_solver(session, Ailing({1: fault}), table(rows), skip_failed=True), rows)
    retired = events(tmp_path, "retired")
    assert {incident["worker"][-2:] for incident in retired} == {"-1"}
    assert retired[0]["host"] == os.uname().nodename
    assert words in retired[0]["cause"]
    assert f"Retired worker {retired[0]['worker']} on" in log(tmp_path)
    assert "1 retired" in cli("status", tmp_path)[1]


def test_two_sick_workers_of_three_do_not_outvote_the_healthy_one(tmp_path):
    with local(tmp_path) as session:
        assert_all_but(engine.run_solver(session, Ailing({0: "nan", 2: "nan"}, seconds=0.05), table(40)), 40)


def test_a_sick_worker_does_not_hide_a_bad_row(tmp_path):
    with local(tmp_path) as session:
        model = Ailing({0: "io"}, {0: "diverges", 29: "diverges"}, seconds=0.05)
        snapshots = engine.run_solver(session, model, table(30), skip_failed=True)
    assert_all_but(snapshots, 30, 0, 29)
    assert {failure["cause"] for failure in snapshots.failures} == {"it diverged"}


class Poisoned(Ailing):
    """A model with which, once row 5 has failed in a process, all later solves there do."""

    def factor(self, row):
        if row == 5:
            os.environ["POISONED"] = "yes"
        return np.nan if "POISONED" in os.environ else super().factor(row)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_row_that_poisons_its_process_costs_that_row_alone(workers, tmp_path):
    with local(tmp_path, workers) as session:
        assert_all_but(engine.run_solver(session, Poisoned(seconds=0.02), table(20), skip_failed=True), 20, 5)


@dataclass(frozen=True)
class Outage(Ailing):
    """A model with which all workers fail once the file `flag` is there, which row 10 sees to."""

    flag: Path = Path()

    def factor(self, row):
        if row == 10:
            self.flag.touch()
        return np.nan if self.flag.exists() else super().factor(row)


def test_workers_that_all_turn_sick_stop_the_run_and_blame_no_row(tmp_path):
    with pytest.raises(OsmoscaleError, match="No healthy worker is left"), local(tmp_path / "run", 2) as session:
        engine.run_solver(session, Outage(seconds=0.02, flag=tmp_path / "flag"), table(200), skip_failed=True)
    assert status(tmp_path / "run")["failed"] <= 1  # the row that set it off


def test_an_error_that_all_workers_share_stops_the_run_at_once(tmp_path):
    with pytest.raises(OsmoscaleError, match=r"ImportError.*trajectory \d"), local(tmp_path) as session:
        engine.run_solver(session, Ailing(dict.fromkeys(range(3), "import")), table(500), skip_failed=True)
    assert log(tmp_path).count("failed: ImportError") < 20
    assert "done in" not in log(tmp_path)
    assert "failed after" in log(tmp_path)


def test_a_crash_that_all_workers_share_stops_the_run_early(tmp_path):
    with pytest.raises(OsmoscaleError, match=r"No solve has passed.*status 7"), local(tmp_path, 2) as session:
        engine.run_solver(session, Ailing(dict.fromkeys(range(2), "exits")), table(500), skip_failed=True)
    assert status(tmp_path)["lost_workers"] < 12


def square(faults, item):
    """Return the item's square, unless this worker's fault in `faults` spoils it."""
    return item**2 * misbehave(faults.get(number_of_this_worker()))


def squares(faults, items):
    """Return `square` for each item of a part."""
    return np.array([square(faults, item) for item in items])


@pytest.mark.parametrize("fault", ["nan", "io", "exits", "hangs in C"])
def test_other_stages_outlast_a_sick_worker_too(fault, tmp_path):
    with local(tmp_path) as session:
        assert list(session.map(square, {0: fault}, range(50), batch=5)) == [n**2 for n in range(50)]
        parts = list(session.map_parts(squares, {0: fault}, range(50)))
        assert np.concatenate(parts).tolist() == [n**2 for n in range(50)]
    assert "-0 on " in log(tmp_path)


@pytest.mark.parametrize("fault", ["nan", "io"])
def test_a_healthy_worker_that_lags_is_waited_for(fault, tmp_path):
    def work(faults, item):
        if number_of_this_worker() == 1 and item > 3 and not (tmp_path / "lagged").exists():
            (tmp_path / "lagged").touch()
            time.sleep(9)
        time.sleep(0.02)
        return square(faults, item)

    with local(tmp_path / "run", 2) as session:
        assert list(session.map(work, {0: fault}, range(40))) == [n**2 for n in range(40)]


def test_results_that_are_rightly_not_finite_give_a_sick_worker_no_credit(tmp_path):
    def work(faults, item):
        time.sleep(0.02)
        return np.inf if item < 30 else square(faults, item)

    with local(tmp_path) as session:
        assert list(session.map(work, {0: "nan"}, range(60))) == [np.inf] * 30 + [n**2 for n in range(30, 60)]


def test_a_worker_that_is_30_times_slower_is_overtaken(tmp_path):
    with local(tmp_path) as session:
        assert_all_but(engine.run_solver(session, Ailing({1: "slow"}), table(90)), 90)
    assert "which others finished first" in log(tmp_path)


class Noisy(Ailing):
    """A model of which no two solves of a row agree. Each step is a chunk that worker 0 is slow to write."""

    @property
    def fields(self):
        return {"u": {"time": 4, "node": 2**21}}

    def solver(self):
        def solve(_):
            draw = np.random.default_rng().random()
            for step in range(4):
                time.sleep(4 if number_of_this_worker() == 0 and step else 0.1)
                yield {"u": np.full(2**21, draw)}

        return solve


def test_a_solve_that_is_overtaken_writes_nothing_over_the_winner(tmp_path, cli):
    with local(tmp_path, 2) as session:
        snapshots = engine.run_solver(session, Noisy(), table(2))
        time.sleep(5)  # in which the loser reaches its next step
        assert [len(np.unique(snapshots.read(index, "u"))) for index in range(2)] == [1, 1]
    assert "which others finished first" in log(tmp_path)
    assert cli("verify", tmp_path)[0] == 0


def test_a_frozen_worker_costs_no_parameter(tmp_path):
    with local(tmp_path) as session:
        assert_all_but(engine.run_solver(session, Ailing({1: "freezes"}), table(30), skip_failed=True), 30)


@pytest.mark.parametrize(("workers", "nanny", "words"), [(1, True, "froze"), (2, False, "silent")])
def test_a_frozen_worker_is_found_without_others_to_compare(workers, nanny, words, short_silence, spawn, tmp_path):
    with own_scheduler(LOOPBACK) as client:
        for _ in range(workers):
            spawn("worker", client.scheduler.address, "--nthreads", 1, nanny=nanny)
        client.wait_for_workers(workers)
        with engine.Session(tmp_path / "run", client) as session:
            assert list(session.map(freeze_once, tmp_path / "flag", [7])) == [7]
    (lost,) = events(tmp_path / "run", "lost")
    assert words in lost["cause"]


def test_a_long_call_into_c_is_not_taken_for_a_freeze(short_silence, spawn, tmp_path):
    with own_scheduler(LOOPBACK) as client:
        spawn("worker", client.scheduler.address, "--nthreads", 1, nanny=True)
        with engine.Session(tmp_path / "run", client) as session:
            assert list(session.map(compute_in_c, None, [10])) == [True]
    assert not status(tmp_path / "run")["incidents"]


def test_a_worker_that_is_stuck_from_an_earlier_run_gets_no_task(spawn, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "LATECOMERS", 1.0)
    monkeypatch.setattr(pool, "OVERDUE", 2.0)
    monkeypatch.setattr(stragglers, "LAG_SECONDS", 3600)  # so that a task behind the stuck one would never end
    with own_scheduler(LOOPBACK) as client:
        for number in range(2):
            spawn("worker", client.scheduler.address, "--nthreads", 1, "--name", f"w-{number}")
        client.wait_for_workers(2)
        stuck = client.submit(time.sleep, 3600, workers=["w-0"])
        with engine.Session(tmp_path / "run", client) as session:
            assert_all_but(engine.run_solver(session, Ailing(), table(15)), 15)
        assert not stuck.done()
    assert "has not answered the check" in log(tmp_path / "run")


def test_a_host_whose_workers_all_fail_is_retired_with_those_that_join_later(spawn, tmp_path):
    def join(number, host):
        spawn("worker", client.scheduler.address, "--nthreads", 1, "--name", f"w-{number}", SLURMD_NODENAME=host)

    def name_of_this_worker(*_):
        time.sleep(0.05)
        return get_worker().name

    with own_scheduler(LOOPBACK) as client:
        for number, host in enumerate(["good", "bad", "bad"]):
            join(number, host)
        client.wait_for_workers(3)
        with engine.Session(tmp_path / "run", client) as session:
            assert_all_but(engine.run_solver(session, Ailing({1: "nan", 2: "io"}, seconds=0.05), table(40)), 40)
            join(3, "bad")
            client.wait_for_workers(4)
            for _ in range(20):
                assert set(session.map(name_of_this_worker, None, range(4))) == {"w-0"}
    assert [incident["host"] for incident in events(tmp_path / "run", "host retired")] == ["bad"]
