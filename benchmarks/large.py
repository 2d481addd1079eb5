"""Large meshes. Name the parts to run, or none for all. `million` needs 13 GB of memory, and `pod` 12 GB of disk."""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import ROOT, command, run_parts, show, timed, train
from scipy import sparse
from threadpoolctl import threadpool_limits

from osmoscale import engine
from osmoscale.engine.execution.task import peak_memory
from osmoscale.host.files import read_json
from osmoscale.host.progress import size
from osmoscale.training.campaign import problem_of
from osmoscale.training.config import read_config
from osmoscale.training.ranks import LedSolver

BALL = str(ROOT / "workflows" / "large_ball.toml")
REDUCTION = ("pod", "interpolation", "projection")
ROUNDS = 5


def disk_bytes(folder: Path, *patterns: str) -> int:
    return sum(path.stat().st_size for pattern in patterns for path in folder.glob(pattern) if path.is_file())


def reduction_seconds(summary: dict[str, Any]) -> float:
    return sum(summary["seconds"][stage] for stage in REDUCTION)


def restarts(folder: Path) -> int:
    return (folder / "logs" / "workers.log").read_text().count("Restarting")


def ball(folder: Path) -> None:
    """large_ball.toml within 2 GB a worker, and its plan beside what it took."""
    flags = (BALL, "--workers", "2", "--memory-limit", "2GB")
    plan = json.loads(subprocess.check_output([sys.executable, "-m", "osmoscale", "plan", "--json", *flags]))
    summary = train(folder, flags=flags)
    show("large_ball.toml", summary)
    print(f"  reduction over snapshots: {reduction_seconds(summary) / summary['seconds']['snapshots']:.2f}")
    checkpoints, snapshots = disk_bytes(folder, "checkpoints/**/*"), disk_bytes(folder, "snapshots.zarr/**/*")
    print(f"  checkpoints {size(checkpoints)}, snapshots {size(snapshots)}; workers restarted: {restarts(folder)}")

    files = {
        "discretization": ["checkpoints/discretization/*"],
        "snapshots": ["snapshots.zarr/**/*"],
        "pod": ["checkpoints/snapshots/pod/**/*"],
        "interpolation": ["checkpoints/snapshots/interpolation/**/*"],
        "projection": ["rom.npz"],
        "validation": ["validation.zarr/**/*", "surface.zarr/**/*"],
    }
    print("  planned over measured (a worker's peak counts from its start):")
    for stage, planned in plan["stages"].items():
        seconds = planned["seconds"] / summary["seconds"][stage]
        memory = planned["memory_bytes"] / summary["peak_memory_bytes_after"][stage]["worker"]
        disk = planned["disk_bytes"] / disk_bytes(folder, *files[stage])
        print(f"    {stage}: time {seconds:.2f}, memory {memory:.2f}, disk {disk:.2f}")
    print(f"    the driver's memory {plan['driver_memory_bytes'] / summary['peak_memory_bytes']['driver']:.2f}")


def million(folder: Path) -> None:
    """Three trajectories of four steps, on one worker, as the ball grows."""
    fixed = ("parameters.alpha=0.5", "parameters.beta=0.05", "parameters.delta_2=0.5")
    short = (*fixed, "training.points=3", "time.steps=4", "time.end=0.1", "validation.count=1")
    for nodes in (10_000, 100_000, 1_000_000):
        out = folder / str(nodes)
        summary = train(out, *short, f"mesh.nodes={nodes}", flags=(BALL, "--workers", "1"))
        show(f"{nodes:,} nodes", summary)
        count = len(np.load(out / "rom.npz")["points"])
        peaks = summary["peak_memory_bytes_after"]["projection"]
        memory = ", ".join(f"{who} {peak / count / 1e3:.1f} kB" for who, peak in peaks.items())
        print(f"  for each of {count:,} nodes: reduction {1e6 * reduction_seconds(summary) / count:.0f} us; {memory}")


class Cosines:
    """Snapshot i is Σ_k σ_k V_ik cos_k, with orthogonal V and the orthonormal vectors of the cosine transform.

    Those are eigenvectors of the Laplacian on a line, so the singular values are known in either inner product.
    """

    parameter_names, steady = ("index",), True
    count, length = 16, 40_000_000
    values = 0.6 ** np.arange(count)
    waves = 1 + 1_000_000 * np.arange(count)

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        return {"u": {"node": self.length}}

    def solver(self) -> Any:
        mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((self.count, self.count)))[0]

        def solve(parameters: np.ndarray) -> dict[str, np.ndarray]:
            weights = np.sqrt(2 / self.length) * self.values * mixing[int(parameters[0])]
            u = np.empty(self.length)
            for start in range(0, self.length, 100_000):
                turns = np.outer(self.waves, 2 * np.arange(start, start + 100_000) + 1) % (4 * self.length)
                u[start : start + 100_000] = weights @ np.cos(np.pi / (2 * self.length) * turns)
            return {"u": u}

        return solve

    def product(self) -> tuple[Any, np.ndarray]:
        """The identity plus the Laplacian, and the singular values in it."""
        diagonal = np.full(self.length, 3.0)
        diagonal[[0, -1]] = 2
        beside = np.full(self.length - 1, -1.0)
        matrix = sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")
        return matrix, self.values * np.sqrt(3 - 2 * np.cos(np.pi * self.waves / self.length))


def pod(folder: Path) -> None:
    """16 snapshots of 40 million values, on two workers of 1 GB: in our store, and opened as a Zarr array."""
    import zarr

    model = Cosines()
    with engine.Session(folder, engine.Cluster(workers=2)) as session:
        engine.run_solver(session, model, np.arange(model.count)[:, None])

    def measure(label: str, product: Any, exact: np.ndarray, *, is_opened: bool) -> None:
        with engine.Session(folder, engine.Cluster(workers=2, memory_limit="1GB")) as session:
            if is_opened:
                snapshots = engine.open_snapshots({"u": zarr.open_array(folder / "snapshots.zarr" / "u")}, steady=True)
            else:
                snapshots = engine.run_solver(session, model, np.arange(model.count)[:, None])
            seconds, basis = timed(engine.pod, session, snapshots, "u", 1e-4, product)
        error = np.abs(basis.singular_values / exact - 1).max()
        peaks = f"worker {size(session.peaks['pod']['worker'])}, driver so far {size(peak_memory())}"
        print(f"{label}: {seconds:.0f} s for {size(basis.modes.nbytes)} of modes; relative error {error:.1e}; {peaks}")

    measure("our store", None, model.values, is_opened=False)
    measure("opened", None, model.values, is_opened=True)
    measure("our store, with a sparse product", *model.product(), is_opened=False)
    print(f"workers restarted: {restarts(folder)}")


def ranks(_: Path) -> None:
    """One solve of 20 steps on two ranks and on one, by turns."""
    from osmoscale.fom.solver import Solver

    for shape, source in (("ball", BALL), ("disk", None)):
        problem, _meshed = problem_of(read_config(source, ["mesh.nodes=100000", "time.steps=20"]), None)
        with threadpool_limits(1):
            solvers = Solver(problem), LedSolver(problem, 2).ready()
            gains = []
            for _round in range(ROUNDS):
                (alone, one), (shared, two) = (timed(list, solver(problem.space.middle)) for solver in solvers)
                gains.append(alone / shared)
        difference = max(np.abs(a[field] - b[field]).max() for a, b in zip(one, two) for field in a)
        print(f"{shape} of {len(problem.mesh.points):,} nodes: largest difference {difference:.1e}")
        print(f"  faster by {statistics.median(gains):.2f}, from {min(gains):.2f} to {max(gains):.2f}", flush=True)


def single(folder: Path) -> None:
    """The paper's campaign in both precisions."""
    for tolerance in (1e-3, 1e-5):
        for precision in ("double", "single"):
            tolerances = f"reduction.pod_tolerance={tolerance}", f"reduction.ei_tolerance={tolerance}"
            summary = train(folder / precision, f"snapshots.precision={precision}", *tolerances)
            show(f"{precision}, {tolerance:g}", summary)
    double, single = (disk_bytes(folder / name, "snapshots.zarr/**/*") for name in ("double", "single"))
    print(f"snapshots: {size(double)} over {size(single)} is {double / single:.2f}")


def kills(folder: Path) -> None:
    """SIGKILL to a worker and then to the driver in each part of the reduction, on a ball whose stores have pieces."""
    settings = "mesh.nodes=45000", "time.steps=6", "time.end=0.3", "parameters.alpha=0.5", "validation.count=0"
    flags, out = (BALL, "--workers", "2", "--memory-limit", "1GB"), folder / "killed"
    train(folder / "straight", *settings, flags=flags)

    def await_activity(driver: subprocess.Popen[bytes], activity: str) -> None:
        while True:
            status = read_json(out / "status.json")
            if status.get("pid") == driver.pid and status.get("activity") == activity:
                return
            if driver.poll() is not None:
                sys.exit(f"The run ended before {activity!r} was seen.")
            time.sleep(0.01)

    parts = ["POD of displacement", "modes of displacement", "EI check 1", "EI check 2", "projection", "exact mass row"]
    for activity in [*parts, "extending the modes"]:
        with subprocess.Popen(command(out, *settings, flags=flags), stderr=subprocess.DEVNULL) as driver:
            await_activity(driver, activity)
            max(psutil.Process(driver.pid).children(recursive=True), key=lambda each: each.memory_info().rss).kill()
            time.sleep(0.2)
            driver.kill()
        print(f"killed in {activity}", flush=True)
    summary = train(out, *settings, flags=flags)
    straight, killed = (np.load(place / "rom.npz") for place in (folder / "straight", out))
    arrays = [name for name in straight if name != "header"]
    same = sum(np.array_equal(straight[name], killed[name]) for name in arrays)
    print(f"{summary['trajectories']}; {same} of the ROM's {len(arrays)} arrays are the same to the last bit")


if __name__ == "__main__":
    run_parts(sys.argv[1:], ball, million, pod, ranks, single, kills)
