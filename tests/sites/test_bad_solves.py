"""Rows that crash, hang or outgrow their memory, on real workers. Each costs that row alone."""

import json
import signal
import subprocess
import threading
import time
from itertools import count

import dask
import psutil
import pytest
from distributed import LocalCluster
from support import SLOW, TINY, finish, records, start, summary, toml, wait_for
from support.faults import Ailing, assert_all_but, local, log, misbehave, status, table

from osmoscale import InputError, OsmoscaleError, SolveError, engine
from osmoscale.engine.execution import progress
from osmoscale.engine.execution.clusters.connection import quiet_dask
from osmoscale.engine.execution.clusters.scheduler import own_scheduler
from osmoscale.engine.execution.maps import stragglers
from osmoscale.node.settings import LOOPBACK

NO_PAGES = {"dashboard_address": f"{LOOPBACK}:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.mark.parametrize(
    ("fault", "words", "restarts"),
    [
        ("crashes", "Segmentation fault", 3),
        ("exits", "status 7", 3),
        ("grows", "the limit is 500 MB); give workers more, by --memory-limit", 3),
        ("hangs", "time limit of 1.5 s (in ", 3),
        ("hangs in C", "faults.py, line", 3),
        ("hangs in a program", "time limit of 1.5 s", 0),
    ],
)
def test_a_bad_row_costs_that_row_alone(fault, words, restarts, tmp_path):
    with local(tmp_path, memory_limit="500MB") as session:
        timeout = 1.5 if "hangs" in fault else None
        snapshots = engine.run_solver(session, Ailing(rows={17: fault}), table(60), skip_failed=True, timeout=timeout)
        assert not [child for child in psutil.Process().children(recursive=True) if child.name() == "sleep"]
    assert_all_but(snapshots, 60, 17)
    assert words in snapshots.failures[0]["cause"]
    assert "Failed in snapshots: trajectory 17 (row=17)" in log(tmp_path)
    assert min(2, restarts) <= status(tmp_path)["lost_workers"] <= restarts
    assert status(tmp_path)["retired_workers"] == 0


def test_without_skipping_a_crash_is_named_after_the_others_have_finished(tmp_path):
    with local(tmp_path, 1) as session:
        with pytest.raises(SolveError, match=r"1 of 6 solves failed:\n  trajectory 0 \(row=0\): its process crashed"):
            engine.run_solver(session, Ailing(rows={0: "crashes"}, seconds=0.01), table(6))
        assert engine.run_solver(session, Ailing(), table(6)).reused == 5


def test_a_table_that_starts_with_many_crashing_rows_is_not_taken_for_a_shared_fault(tmp_path):
    with local(tmp_path, 2) as session:
        model = Ailing(rows=dict.fromkeys(range(10), "exits"), seconds=0.01)
        assert_all_but(engine.run_solver(session, model, table(30), skip_failed=True), 30, *range(10))


def test_a_crash_costs_two_workers_that_have_no_nanny(spawn, tmp_path):
    with own_scheduler(LOOPBACK) as client:
        for number in range(3):
            spawn("worker", client.scheduler.address, "--nthreads", 1, "--name", f"w-{number}")
        client.wait_for_workers(3)
        with engine.Session(tmp_path / "run", client) as session:
            model = Ailing(rows={17: "crashes"}, seconds=0.05)
            assert_all_but(engine.run_solver(session, model, table(60), skip_failed=True), 60, 17)


class Leaky(Ailing):
    """A model with which each process crashes at its eleventh solve."""

    def solver(self):
        solve = super().solver()
        calls = count(1)

        def solve_or_crash(parameters):
            if next(calls) > 10:
                misbehave("crashes")
            return solve(parameters)

        return solve_or_crash


def test_processes_that_wear_out_together_cost_no_row(tmp_path):
    with local(tmp_path) as session:
        assert_all_but(engine.run_solver(session, Leaky(seconds=0.05), table(90), skip_failed=True), 90)


class Served(Ailing):
    """A model whose solves need a program that is started once."""

    def solver(self):
        solve = super().solver()
        server = subprocess.Popen(["cat"], stdin=subprocess.PIPE, bufsize=0)

        def solve_with_server(parameters):
            server.stdin.write(b" ")
            return solve(parameters)

        return solve_with_server


def test_a_limit_that_kills_a_solver_s_programs_leaves_its_worker_sound(tmp_path):
    with local(tmp_path, 2) as session:
        model = Served(rows={0: "hangs in a program"}, seconds=0.02)
        assert_all_but(engine.run_solver(session, model, table(20), skip_failed=True, timeout=0.5), 20, 0)
    assert "BrokenPipe" not in log(tmp_path)


def test_a_limit_that_stored_rows_would_miss_too_is_not_laid_on_the_workers(tmp_path):
    with local(tmp_path, 2) as session:
        engine.run_solver(session, Ailing(), table(2))
        with pytest.raises(SolveError, match=r"(?s)2 of 4 solves failed.*raise --solve-timeout"):
            engine.run_solver(session, Ailing(), table(4), timeout=0.1)
    assert not status(tmp_path)["incidents"]


def test_an_item_that_crashes_in_another_stage_is_named(tmp_path):
    def work(_, item):
        return misbehave("crashes" if item == 13 else None)

    with pytest.raises(OsmoscaleError, match=r"item 13 of work.*Segmentation fault"), local(tmp_path, 2) as session:
        list(session.map(work, None, range(40), batch=40))


def test_without_a_limit_a_hang_is_reported_and_hides_nothing(tmp_path, cli, monkeypatch):
    def look():
        try:
            wait_for(lambda: status(tmp_path)["slow"] and status(tmp_path)["done"] == 59, timeout=60)
            wait_for(lambda: status(tmp_path)["seconds_left"] is None, timeout=10)
            shown.append(" ".join(cli("status", tmp_path)[1].split()))
        finally:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    shown = []
    monkeypatch.setattr(stragglers, "SLOW_SECONDS", 3.0)
    with pytest.raises(KeyboardInterrupt), local(tmp_path) as session:
        threading.Thread(target=look).start()
        engine.run_solver(session, Ailing(rows={17: "hangs in C", 50: "diverges"}, seconds=0.05), table(60))
    assert "trajectory 17 (row=17) has run for" in shown[0]
    assert "Time left not known" in shown[0]
    assert "trajectory 50 (row=50), step 0: it diverged" in shown[0]
    assert "Slow: trajectory 17 (row=17) has run for" in log(tmp_path)


def test_the_flag_limits_probes_and_solves(tmp_path, cli):
    arguments = "train", toml(tmp_path, TINY), "--out", tmp_path / "run", "--workers", 2
    code, _, err = cli(*arguments, "--solve-timeout", 1e-6)
    assert code == 1
    assert "No solve has passed" in err
    assert "a probe was cut short at" in err
    assert cli(*arguments, "--solve-timeout", 600)[0] == 0
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["discretization"]["time"]
    code, _, err = cli("validate", tmp_path / "run", "--count", 2, "--workers", 2, "--solve-timeout", 1e-6)
    assert code == 1
    assert "outlasted its time limit" in err


def test_the_summary_and_the_report_count_a_lost_worker(tmp_path):
    out = tmp_path / "run"
    driver = start(toml(tmp_path, SLOW), "--out", out, "--workers", 2)
    wait_for(lambda: records(out))
    family = psutil.Process(driver.pid).children(recursive=True)
    worker = next(process for process in family if "--multiprocessing-fork" in process.cmdline())
    worker.send_signal(signal.SIGABRT)
    assert "1 lost, 0 retired" in finish(driver)
    (incident,) = summary(out)["incidents"]
    assert incident["stage"] == "snapshots"
    assert "crashed (Aborted)" in incident["cause"]
    assert f"<td>{incident['worker']}</td>" in (out / "report.html").read_text()


def test_a_limit_is_refused_where_it_would_end_the_driver(tmp_path):
    options = {"processes": False, "n_workers": 1, "host": LOOPBACK, "protocol": "tcp://", **NO_PAGES}
    with (
        quiet_dask(),
        LocalCluster(worker_dashboard_address=f"{LOOPBACK}:0", **options) as cluster,
        cluster.get_client() as client,
        pytest.raises(InputError, match="threads"),
        engine.Session(tmp_path, client) as session,
    ):
        engine.run_solver(session, Ailing(), table(2), timeout=5)


def test_a_frozen_scheduler_is_told_of_and_costs_no_worker(spawn, tmp_path, monkeypatch):
    def freeze():
        wait_for(lambda: status(tmp_path / "run")["done"] > 3)
        scheduler.send_signal(signal.SIGSTOP)
        time.sleep(6)
        seen.append(status(tmp_path / "run"))
        scheduler.send_signal(signal.SIGCONT)

    seen = []
    file = tmp_path / "scheduler.json"
    monkeypatch.setattr(progress, "FIRST_NOTICE", 2.0)
    scheduler = spawn("scheduler", "--scheduler-file", file)
    wait_for(lambda: file.exists() and file.read_text().endswith("}"))
    spawn("worker", json.loads(file.read_text())["address"], "--nthreads", 1, "--name", "w-0")
    with engine.Session(tmp_path / "run", engine.Cluster(scheduler_file=file)) as session:
        threading.Thread(target=freeze).start()
        assert_all_but(engine.run_solver(session, Ailing(), table(30)), 30)
    assert "the scheduler has not answered" in seen[0]["waiting"]
    assert seen[0]["seconds_left"] is None
    assert "the scheduler has not answered" in log(tmp_path / "run")
    assert not status(tmp_path / "run")["incidents"]


def test_an_adaptive_cluster_grows_with_the_backlog(tmp_path):
    options = {"threads_per_worker": 1, "host": LOOPBACK, "worker_dashboard_address": None, **NO_PAGES}
    with (
        quiet_dask(),
        dask.config.set({"distributed.adaptive.wait-count": 100}),
        LocalCluster(n_workers=0, **options) as cluster,
        cluster.get_client() as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="200ms")
        with engine.Session(tmp_path, client) as session:
            list(session.map(lambda *_: time.sleep(0.5), None, range(60), costly=True))
            assert session.workers == 3
