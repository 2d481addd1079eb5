"""Kill workers and drivers at seeded moments in every stage, and check that nothing is lost.

Each trial trains a small campaign in a new folder and sends one SIGKILL. After a worker's death the
command must finish by itself; after the driver's, the same command must finish when run again.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import time
from contextlib import suppress
from itertools import cycle, product
from pathlib import Path

import numpy as np
import psutil
from harness import command, scratch

import osmoscale

SETTINGS = ("mesh.nodes=300", "time.steps=40", "training.points=2", "validation.count=4")
STAGES = ("start", "compilation", "snapshots", "pod", "interpolation", "projection", "validation", "report")
TABLE = [[0.3, 0.06, 0.7, 0.4], [0.9, 0.01, 0.1, 0.9]]


def start(out: Path, cache: Path) -> subprocess.Popen[str]:
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "TMPDIR": str(out.parent)}
    return subprocess.Popen(
        command(out, *SETTINGS), env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def finish(driver: subprocess.Popen[str]) -> None:
    try:
        _, errors = driver.communicate(timeout=300)
    finally:
        driver.kill()
    if driver.returncode:
        raise SystemExit(f"The command failed:\n{errors}")


def victim_in(stage: str, driver: subprocess.Popen[str], out: Path, rng: random.Random) -> psutil.Process:
    """Wait for the stage, and return a worker that is in it."""
    while driver.poll() is None:
        with suppress(psutil.Error, OSError, ValueError):
            status = json.loads((out / "status.json").read_text())
            if stage in STAGES[:2] or (status["stage"] == stage and any(out.glob("snapshots.zarr/records/*.json"))):
                family = psutil.Process(driver.pid).children(recursive=True)
                workers = [process for process in family if "--multiprocessing-fork" in process.cmdline()]
                if workers := [w for w in workers if stage != "compilation" or compiles(w)]:
                    return rng.choice(workers)
        time.sleep(0.005)
    raise SystemExit(f"The command ended before a worker was seen in the stage {stage!r}:\n{driver.communicate()[1]}")


def compiles(worker: psutil.Process) -> bool:
    return any("libffcx" in " ".join(child.cmdline()) for child in worker.children())


def finished_files(out: Path) -> dict[Path, tuple[int, int]]:
    """The records of completed trajectories and their chunks. Solving one again would replace them."""
    files = []
    for record in out.glob("*.zarr/records/*.json"):
        files += [record, *record.parent.parent.glob(f"concentration/c.{record.stem}.*")]
    return {file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


def fields(out: Path) -> np.ndarray:
    solutions = osmoscale.load_rom(out).solve_many(TABLE)
    return np.append(solutions.concentration(), solutions.displacement())


def run(folder: Path, kills: int, seed: int) -> None:
    rng = random.Random(seed)
    finish(start(folder / "undisturbed", folder / "cache"))
    seconds = json.loads((folder / "undisturbed" / "summary.json").read_text())["seconds"]
    expected, worst = fields(folder / "undisturbed"), 0.0
    plan = list(product(STAGES, ("worker", "driver")))
    rng.shuffle(plan)
    for trial, (stage, whom) in zip(range(kills), cycle(plan)):
        out, cache = folder / "trial", folder / (f"cache-{trial}" if stage == "compilation" else "cache")
        driver = start(out, cache)
        worker = victim_in(stage, driver, out, rng)
        time.sleep(0.5 * rng.random() * seconds.get(stage, 0.1))
        (worker if whom == "worker" else driver).kill()
        before = finished_files(out)
        if whom == "driver":
            driver.communicate()
            driver = start(out, cache)
        finish(driver)
        difference = np.abs(fields(out) - expected).max()
        again = len(before.items() - finished_files(out).items())
        print(
            f"{whom} in {stage}: {len(before) // 2} trajectories were complete, difference {difference:.1e}",
            flush=True,
        )
        if again or not difference <= 1e-8:
            raise SystemExit(f"Failed: {again} files were written again, and the ROMs differ by {difference:.1e}.")
        worst = max(worst, difference)
        shutil.rmtree(out)
    print(f"{kills} kills: no completed trajectory was solved again; the ROMs differ by at most {worst:.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with scratch() as folder:
        run(folder, options.kills, options.seed)
