"""Several MPI ranks for one solve, against the solver in one process."""

import json
import subprocess
import sys

import numpy as np
import psutil
import pytest
from support import TINY, Waves, alive, listening, problem, summary, toml, wait_for

import osmoscale
from osmoscale import InputError, OsmoscaleError, SolveError, engine
from osmoscale.fom.solver import Solver
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.ranks import LAUNCHER, MpiSolver

SHAPES = {"delta_1": "0.3 * exp(-4 * (1 - x))"}
PARAMETERS = np.array([0.7, 0.03, 0.2, 0.1, 1.0, 0.6])
TWO = ("--ranks-per-solve", 2)


def ranks_of(parent):
    """Return the living ranks and their launchers below that process id, or below this process for None."""
    children = psutil.Process(parent).children(recursive=True)
    return [child for child in alive(children) if "osmoscale.fom.rank" in child.cmdline()]


def assert_same(states, expected):
    """Assert that two solves give the same states, to 1e-9 of each field's largest value."""
    for state, other in zip(states, expected, strict=True):
        for field, values in other.items():
            np.testing.assert_allclose(state[field], values, rtol=0, atol=1e-9 * np.abs(values).max())


@pytest.mark.parametrize(("dimension", "degree", "scheme"), [(2, 1, "euler"), (2, 2, "bdf2"), (3, 2, "euler")])
def test_two_ranks_give_the_trajectory_of_one(dimension, degree, scheme):
    mesh = round_mesh(dimension, 120) if degree == 1 else round_mesh(dimension, 60).quadratic()
    case = problem(mesh, SHAPES, steps=6, is_round=True, scheme=scheme)
    alone = Solver(case)
    shared = MpiSolver(case, 2)
    assert_same(shared(PARAMETERS), alone(PARAMETERS))
    np.testing.assert_allclose(shared.shapes, alone.shapes, atol=1e-12)
    assert shared.initial_motion(PARAMETERS) == pytest.approx(alone.initial_motion(PARAMETERS))
    with pytest.raises(SolveError, match="tangled"):
        list(shared(np.array([*PARAMETERS[:-1], -9])))
    assert_same(shared(PARAMETERS), alone(PARAMETERS))


@pytest.mark.long
@pytest.mark.parametrize(("dimension", "nodes", "ranks"), [(3, 45_000, 2), (2, 3000, 5)], ids=["multigrid", "Schwarz"])
def test_ranks_agree_on_larger_meshes_and_in_metres(dimension, nodes, ranks):
    case = problem(round_mesh(dimension, nodes, radius=1e-5), steps=2)
    parameters = np.array([1e-10, 1e-12, 1e-6, 0.1, 1.0])
    assert_same(MpiSolver(case, ranks)(parameters), Solver(case)(parameters))


@pytest.mark.long
def test_a_rank_that_dies_costs_one_solve_and_leaves_no_process():
    case = problem(round_mesh(3, 150), SHAPES, steps=6)
    solver = MpiSolver(case, 2)
    others = ranks_of(None)
    states = solver(PARAMETERS)
    seen = [next(states) for _ in range(3)]
    first = [process for process in ranks_of(None) if process not in others]
    assert len(first) == 3  # with the launcher
    assert not listening(first)
    first[-1].kill()
    assert_same([*seen, *states], Solver(case)(PARAMETERS))
    assert not alive(first)
    del solver, states
    assert set(ranks_of(None)) <= set(others)


LEADER = """
import sys, time
from support import problem
from osmoscale.model.round_meshes import round_mesh
from osmoscale.training.ranks import MpiSolver
solver = MpiSolver(problem(round_mesh(2, 60), steps=10**6), 2).ready()
print(flush=True)
for _ in solver([0.7, 0.03, 0.2, 0.1, 1.0]): pass
"""


def test_the_ranks_die_with_their_leader(request):
    with subprocess.Popen(
        [sys.executable, "-c", LEADER], stdout=subprocess.PIPE, cwd=request.path.parents[1]
    ) as leader:
        leader.stdout.readline()
        ranks = ranks_of(leader.pid)
        leader.kill()
    assert len(ranks) == 3
    wait_for(lambda: not alive(ranks), timeout=20)


@pytest.mark.parametrize(
    ("script", "words"), [("exit 1", "died 3 times"), ('shift 2; "$@" & "$@"; wait', "belongs to another MPI")]
)
def test_a_wrong_launcher_is_named(script, words, tmp_path, monkeypatch):
    (tmp_path / "launcher").write_text(script)
    monkeypatch.setenv(LAUNCHER, f"sh {tmp_path / 'launcher'}")
    with pytest.raises(OsmoscaleError, match=words):
        MpiSolver(problem(round_mesh(2, 20)), 2).ready()


@pytest.mark.long
def test_a_campaign_may_change_its_ranks_when_it_resumes(client, tmp_path, no_report):
    campaign = toml(tmp_path, TINY)
    three = ["training.points=3", "parameters.beta=0.05", "parameters.delta_2=0.5"]
    osmoscale.train(campaign, tmp_path / "mixed", client, overrides=three[1:])
    mixed = osmoscale.train(campaign, tmp_path / "mixed", engine.Cluster(ranks_per_solve=2), overrides=three)
    assert summary(tmp_path / "mixed")["trajectories"] == {"total": 9, "solved": 5, "reused": 4, "failed": 0}
    alone = osmoscale.train(campaign, tmp_path / "alone", client, overrides=three)
    u, expected = (rom.solve(alpha=0.3, delta_1=0.7).concentration() for rom in (mixed, alone))
    np.testing.assert_allclose(u, expected, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("flags", "fits"), [(("--memory-limit", "1GB"), True), ((), False)])
def test_the_plan_counts_the_ranks_against_the_machine_s_memory_alone(flags, fits, cli, tmp_path, monkeypatch):
    limit = 3 * 10**8
    monkeypatch.setattr("osmoscale.training.planning.plan.local_size", lambda _: (1, limit))
    _, out, error = cli("plan", toml(tmp_path, TINY), *TWO, *flags, "--json")
    plan = json.loads(out)
    assert plan["solver_memory_bytes"] - plan["ranks_memory_bytes"] < limit < plan["solver_memory_bytes"]
    assert ("will not fit" not in error) == fits


@pytest.mark.long
def test_the_doctor_tries_the_launcher(cli, tmp_path, monkeypatch):
    status, out, _ = cli("doctor", "--out", tmp_path, *TWO)
    assert status == 0
    assert "2 ranks took part" in out
    monkeypatch.setenv(LAUNCHER, "no-such-launcher")
    status, _, error = cli("doctor", "--out", tmp_path, *TWO)
    assert status == 1
    assert "no-such-launcher" in error


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--mpi",), "local workers"),
        (("--scheduler", "tcp://127.0.0.1:1"), "local workers"),
        (("--workers", 4096), "need 8192 cores"),
        (("--allocation",), "--cpus-per-task=2"),
        (("--cluster", "slurm.toml", "--dry-run"), "does not divide"),
        (("--ranks-per-solve", 0), "whole number"),
    ],
)
def test_ranks_are_refused_where_they_cannot_work(flags, words, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    (tmp_path / "slurm.toml").write_text("cores = 3")
    status, _, error = cli("train", toml(tmp_path, TINY), "--out", "run", *TWO, *flags)
    assert status != 0
    assert words in " ".join(error.split())


def test_a_job_has_a_worker_for_so_many_cores_and_the_memory_of_all(cli, tmp_path):
    (tmp_path / "slurm.toml").write_text('cores = 8\nmemory = "16GiB"\nmemory_flag = "mem-per-cpu"')
    _, script, _ = cli("train", "--out", tmp_path / "run", "--cluster", tmp_path / "slurm.toml", "--dry-run", *TWO)
    assert "--mem-per-cpu=2048M" in script
    assert f"--workers 4 --ranks 2 --memory {2**32}" in script


def test_others_solvers_are_refused_ranks(session, monkeypatch):
    monkeypatch.setattr(session, "_cluster", engine.Cluster(ranks_per_solve=2))
    with pytest.raises(InputError, match="own solver"):
        engine.run_solver(session, Waves(), [[0.1, 0.1]])
