"""Measure training on large meshes: its time and memory, long snapshots, ranks, single precision, and kills.

    python benchmarks/large.py [ball] [million] [pod] [ranks] [single] [kills]

Name the parts to run, or none for all. `million` needs 13 GB of memory, and `pod` 12 GB of disk.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import TWO_WORKERS, WORKFLOWS, reduction_seconds, restarts, run_parts, show, timed, train, train_command
from scipy import sparse
from threadpoolctl import threadpool_limits

from osmoscale import engine
from osmoscale.engine.execution.task import peak_memory
from osmoscale.host.files import read_json
from osmoscale.host.progress import format_bytes
from osmoscale.training.campaign import problem_of
from osmoscale.training.config import read_config
from osmoscale.training.ranks import MpiSolver

BALL = str(WORKFLOWS / "large_ball.toml")
ROUNDS = 5  # of the comparison of ranks
# What each stage leaves in the campaign's folder.
FILES_BY_STAGE = {
    "discretization": ["checkpoints/discretization/*"],
    "snapshots": ["snapshots.zarr/**/*"],
    "pod": ["checkpoints/snapshots/pod/**/*"],
    "interpolation": ["checkpoints/snapshots/interpolation/**/*"],
    "projection": ["rom.npz"],
    "validation": ["validation.zarr/**/*", "surface.zarr/**/*"],
}
# The parts of the reduction that get a kill, in their order and as status.json names them.
ACTIVITIES = (
    "POD of displacement",
    "modes of displacement",
    "EI check 1",
    "EI check 2",
    "projection",
    "exact mass row",
    "extending the modes",
)


def disk_bytes(folder: Path, *patterns: str) -> int:
    """Add up the sizes of the folder's files that match those patterns."""
    return sum(path.stat().st_size for pattern in patterns for path in folder.glob(pattern) if path.is_file())


def ball(folder: Path) -> None:
    """Train large_ball.toml within 2 GB a worker, and compare what it took with its plan."""
    flags = (BALL, *TWO_WORKERS, "--memory-limit", "2GB")
    plan = json.loads(subprocess.check_output([sys.executable, "-m", "osmoscale", "plan", "--json", *flags]))
    summary = train(folder, flags=flags)

    show("large_ball.toml", summary)
    print(f"  reduction over snapshots: {reduction_seconds(summary) / summary['seconds']['snapshots']:.2f}")
    checkpoints = disk_bytes(folder, "checkpoints/**/*")
    snapshots = disk_bytes(folder, "snapshots.zarr/**/*")
    stored = f"checkpoints {format_bytes(checkpoints)}, snapshots {format_bytes(snapshots)}"
    print(f"  {stored}; workers restarted: {restarts(folder)}")
    show_plan_over_measured(plan, summary, folder)


def show_plan_over_measured(plan: dict[str, Any], summary: dict[str, Any], folder: Path) -> None:
    """Print each stage's planned time, memory and storage, divided by what it took."""
    print("  planned over measured (a worker's peak counts from its start):")
    for stage, planned in plan["stages"].items():
        seconds = planned["seconds"] / summary["seconds"][stage]
        memory = planned["memory_bytes"] / summary["peak_memory_bytes_after"][stage]["worker"]
        disk = planned["disk_bytes"] / disk_bytes(folder, *FILES_BY_STAGE[stage])
        print(f"    {stage}: time {seconds:.2f}, memory {memory:.2f}, disk {disk:.2f}")
    print(f"    the driver's memory {plan['driver_memory_bytes'] / summary['peak_memory_bytes']['driver']:.2f}")


def million(folder: Path) -> None:
    """Train three trajectories of four steps on one worker, and print the cost for each node as the ball grows."""
    fixed = ["parameters.alpha=0.5", "parameters.beta=0.05", "parameters.delta_2=0.5"]
    short = ["training.points=3", "time.steps=4", "time.end=0.1", "validation.count=1"]
    for nodes in (10_000, 100_000, 1_000_000):
        out = folder / str(nodes)
        summary = train(out, *fixed, *short, f"mesh.nodes={nodes}", flags=(BALL, "--workers", "1"))
        show(f"{nodes:,} nodes", summary)

        count = len(np.load(out / "rom.npz")["points"])  # the mesh has only about the nodes that were asked for
        peaks = summary["peak_memory_bytes_after"]["projection"]
        memory = ", ".join(f"{who} {peak / count / 1e3:.1f} kB" for who, peak in peaks.items())
        print(f"  for each of {count:,} nodes: reduction {1e6 * reduction_seconds(summary) / count:.0f} us; {memory}")


class Cosines:
    """A steady model with long snapshots, whose singular values are known.

    Snapshot i is Σ_k σ_k V_ik cos_k, with orthogonal V and the orthonormal vectors of the cosine transform.
    Those are eigenvectors of the Laplacian on a line, so the singular values are known in either inner product.
    """

    parameter_names = ("index",)
    steady = True

    count = 16
    length = 40_000_000
    block = 100_000  # the values that are computed at once
    singular_values = 0.6 ** np.arange(count)
    wave_numbers = 1 + 1_000_000 * np.arange(count)

    @property
    def fields(self) -> dict[str, dict[str, int]]:
        return {"u": {"node": self.length}}

    def solver(self) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """Return a function that gives the snapshot of an index."""
        mixing, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((self.count, self.count)))

        def solve(parameters: np.ndarray) -> dict[str, np.ndarray]:
            weights = np.sqrt(2 / self.length) * self.singular_values * mixing[int(parameters[0])]
            u = np.empty(self.length)
            for start in range(0, self.length, self.block):
                stop = start + self.block
                # Whole periods are taken off in integers, so that large angles lose no digits.
                phases = np.outer(self.wave_numbers, 2 * np.arange(start, stop) + 1) % (4 * self.length)
                u[start:stop] = weights @ np.cos(np.pi / (2 * self.length) * phases)
            return {"u": u}

        return solve

    def sparse_product(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the identity plus the Laplacian, and the singular values in that inner product."""
        diagonal = np.full(self.length, 3.0)
        diagonal[[0, -1]] = 2
        beside = np.full(self.length - 1, -1.0)
        matrix = sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")

        eigenvalues = 3 - 2 * np.cos(np.pi * self.wave_numbers / self.length)
        return matrix, self.singular_values * np.sqrt(eigenvalues)


def pod(folder: Path) -> None:
    """Time the POD of 16 snapshots of 40 million values on two workers of 1 GB: in our store, and as external data."""
    import zarr

    model = Cosines()
    table = np.arange(model.count)[:, None]
    with engine.Session(folder, engine.Cluster(workers=2)) as session:
        engine.run_solver(session, model, table)

    def measure(label: str, product: sparse.csr_array | None, exact: np.ndarray, *, is_external: bool) -> None:
        with engine.Session(folder, engine.Cluster(workers=2, memory_limit="1GB")) as session:
            if is_external:
                snapshots = engine.open_snapshots({"u": zarr.open_array(folder / "snapshots.zarr" / "u")}, steady=True)
            else:
                snapshots = engine.run_solver(session, model, table)
            seconds, basis = timed(engine.pod, session, snapshots, "u", 1e-4, product)

        error = np.abs(basis.singular_values / exact - 1).max()
        peaks = f"worker {format_bytes(session.peaks['pod']['worker'])}, driver so far {format_bytes(peak_memory())}"
        size = format_bytes(basis.modes.nbytes)
        print(f"{label}: {seconds:.0f} s for {size} of modes; relative error {error:.1e}; {peaks}")

    measure("our store", None, model.singular_values, is_external=False)
    measure("opened", None, model.singular_values, is_external=True)
    product, exact = model.sparse_product()  # last, since the driver's peak includes it from here on
    measure("our store, with a sparse product", product, exact, is_external=False)
    print(f"workers restarted: {restarts(folder)}")


def ranks(_folder: Path) -> None:
    """Time one solve of 20 steps on one rank and on two, by turns, for a ball and for a disk."""
    from osmoscale.fom.solver import Solver

    for shape, campaign_file in (("ball", BALL), ("disk", None)):
        problem, _ = problem_of(read_config(campaign_file, ["mesh.nodes=100000", "time.steps=20"]), None)
        with threadpool_limits(1):
            one_rank = Solver(problem)
            two_ranks = MpiSolver(problem, 2).ready()
            gains = []
            for _ in range(ROUNDS):
                seconds_on_one, states_on_one = timed(list, one_rank(problem.space.middle))
                seconds_on_two, states_on_two = timed(list, two_ranks(problem.space.middle))
                gains.append(seconds_on_one / seconds_on_two)

        pairs = zip(states_on_one, states_on_two)
        difference = max(np.abs(state[field] - other[field]).max() for state, other in pairs for field in state)
        print(f"{shape} of {len(problem.mesh.points):,} nodes: largest difference {difference:.1e}")
        print(f"  faster by {statistics.median(gains):.2f}, from {min(gains):.2f} to {max(gains):.2f}", flush=True)


def single(folder: Path) -> None:
    """Train the paper's campaign with snapshots in double and in single precision, and compare errors and sizes."""
    for tolerance in (1e-3, 1e-5):
        tolerances = [f"reduction.pod_tolerance={tolerance}", f"reduction.ei_tolerance={tolerance}"]
        for precision in ("double", "single"):
            summary = train(folder / precision, f"snapshots.precision={precision}", *tolerances)
            show(f"{precision}, {tolerance:g}", summary)

    double_bytes = disk_bytes(folder / "double", "snapshots.zarr/**/*")
    single_bytes = disk_bytes(folder / "single", "snapshots.zarr/**/*")
    ratio = double_bytes / single_bytes
    print(f"snapshots: {format_bytes(double_bytes)} over {format_bytes(single_bytes)} is {ratio:.2f}")


def kills(folder: Path) -> None:
    """Kill a worker and then the driver in each part of the reduction, and compare the ROM with an undisturbed one.

    The ball is large enough for its stores to have pieces.
    """
    settings = ["mesh.nodes=45000", "time.steps=6", "time.end=0.3", "parameters.alpha=0.5", "validation.count=0"]
    flags = (BALL, *TWO_WORKERS, "--memory-limit", "1GB")
    train(folder / "straight", *settings, flags=flags)

    out = folder / "killed"
    for activity in ACTIVITIES:
        with subprocess.Popen(train_command(out, *settings, flags=flags), stderr=subprocess.DEVNULL) as driver:
            await_activity(driver, out, activity)
            children = psutil.Process(driver.pid).children(recursive=True)
            worker = max(children, key=lambda child: child.memory_info().rss)  # which is larger than any nanny
            worker.kill()
            time.sleep(0.2)
            driver.kill()
        print(f"killed in {activity}", flush=True)
    summary = train(out, *settings, flags=flags)

    straight = np.load(folder / "straight" / "rom.npz")
    killed = np.load(out / "rom.npz")
    arrays = [name for name in straight if name != "header"]
    same = sum(np.array_equal(straight[name], killed[name]) for name in arrays)
    print(f"{summary['trajectories']}; {same} of the ROM's {len(arrays)} arrays are the same to the last bit")


def await_activity(driver: subprocess.Popen[bytes], out: Path, activity: str) -> None:
    """Wait until this driver's status shows that activity. The benchmark ends if the driver does so first."""
    while True:
        status = read_json(out / "status.json")
        if status.get("pid") == driver.pid and status.get("activity") == activity:
            return
        if driver.poll() is not None:
            sys.exit(f"The run ended before {activity!r} was seen.")
        time.sleep(0.01)


if __name__ == "__main__":
    run_parts(sys.argv[1:], ball, million, pod, ranks, single, kills)
