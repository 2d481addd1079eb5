"""Train whole campaigns on three workers while workers and rows misbehave, and check that no result changes.

This is one part of `faults.py`:

    python benchmarks/faults.py --campaigns 100
"""

import json
import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import ailments
import cloudpickle
import numpy as np
import psutil
from harness import set_flags
from support import finish, sites

from osmoscale import engine
from osmoscale.host.files import read_json, write_json

SETTINGS = ("mesh.nodes=200", "time.steps=20", "validation.count=4")
ONLINE = ("online.error=0.1", "online.emulator=true", "online.max_samples=256")  # of every tenth campaign
STAGES = ("starting workers", "snapshots", "pod", "interpolation", "projection", "shrinking", "validation")
NAMES = ("alpha", "beta", "delta_1", "delta_2")
BOX = [[0.1, 1], [0.001, 0.1], [0, 1], [0, 1]]
TABLE = engine.sample(BOX, "grid", 2).tolist()
BAD_ROW = [0.5, 0.05, 0.25, 0.75]
BAD_ROW_CHANCE = 0.4  # for each campaign
WORKER_BYTES = 10**9
SOLVE_TIMEOUT = 3  # seconds, in campaigns whose bad row hangs
# These may leave a worker frozen or busy after its campaign has ended.
LINGERING_FAULTS = {"worker slow", "worker freezes", "worker hangs in C", "row hangs", "row hangs in C"}

SickWorker = tuple[str, str]  # the stage from which on it is sick, and its fault
BadRow = tuple[int, str]  # its place in the table, and its fault


class Campaigns:
    """Trains one campaign after another on the same three workers, and orders their faults."""

    def __init__(self, folder: Path, site: sites.Site) -> None:
        self.folder = folder
        self.site = site
        self.orders = folder / "orders.json"
        self.marks = folder / "marks"
        cloudpickle.register_pickle_by_value(ailments)  # which the workers cannot import
        site.client.register_plugin(ailments.Ailments(self.orders, self.marks))

    def train(self, name: str, online: bool, sick_workers: list[SickWorker], bad_row: BadRow | None) -> Path:
        """Train a campaign with those faults, each on a worker of its own, and return its folder."""
        self.marks.mkdir()
        self.site.client.wait_for_workers(3, timeout=120)
        workers = self.site.client.scheduler_info(n_workers=-1)["workers"]
        worker_names = [worker["name"] for worker in workers.values()]

        orders: dict[str, Any] = {"workers": {}, "row": None}
        if bad_row:
            _, row_fault = bad_row
            orders["row"] = {"parameters": BAD_ROW, "fault": row_fault}
        write_json(self.orders, orders)

        out = self.folder / name
        driver = self._start(out, online, bad_row)
        for (stage, fault), worker_name in zip(sick_workers, worker_names):
            while driver.poll() is None and not _has_reached(out, stage):
                time.sleep(0.01)
            orders["workers"][worker_name] = fault
            write_json(self.orders, orders)
        finish(driver, timeout=900)
        self.orders.unlink()
        return out

    def clean_up(self) -> list[str]:
        """Return the faults that struck the last campaign, and make the workers ready for the next.

        If one may still be frozen or busy, all are ended, and so start afresh.
        """
        faults = sorted(path.name for path in self.marks.iterdir())
        shutil.rmtree(self.marks)
        if LINGERING_FAULTS & set(faults):
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    if "--multiprocessing-fork" in process.cmdline():
                        process.kill()
            time.sleep(1)
        return faults

    def _start(self, out: Path, online: bool, bad_row: BadRow | None) -> subprocess.Popen[str]:
        """Write the table of parameters, and start a driver that skips failed solves."""
        table = list(TABLE)
        limit = []
        if bad_row:
            place, fault = bad_row
            table.insert(place, BAD_ROW)
            if "hangs" in fault:
                limit = ["--solve-timeout", SOLVE_TIMEOUT]
        path = self.folder / "table.csv"
        np.savetxt(path, table, delimiter=",", header=",".join(NAMES), comments="")

        settings = [*SETTINGS, f"training.file={json.dumps(str(path))}"]
        if online:
            settings += ONLINE
        return self.site.start("train", "--out", out, "--skip-failed", *limit, *set_flags(settings), *self.site.flags)


def _has_reached(out: Path, stage: str) -> bool:
    """Tell whether the campaign is in that stage, or in a later one of `STAGES`."""
    current = read_json(out / "status.json").get("stage")
    return current in STAGES and STAGES.index(current) >= STAGES.index(stage)


def results_of(out: Path) -> dict[str, Any]:
    """Return, by name, all that no fault may change: the bytes of the models' arrays, and the measured errors."""
    results: dict[str, Any] = {}
    for path in (out / "rom.npz", out / "emulator.npz"):
        if path.exists():
            with np.load(path) as arrays:
                results |= {f"{path.stem} {name}": arrays[name].tobytes() for name in arrays if name != "header"}

    summary = read_json(out / "summary.json")
    for name in ("concentration", "transformation", "count", "surface"):
        results[name] = summary["validation"][name]
    results["discretization"] = summary["discretization"]
    return results


def undisturbed_results(campaigns: Campaigns, online: bool) -> dict[str, Any]:
    """Train without faults, and return the results that all other campaigns must have."""
    out = campaigns.train(f"undisturbed-{online}", online, [], None)
    results = results_of(out)
    if "On worker" in (out / "log.txt").read_text():
        sys.exit("Failed: the undisturbed campaign asked for a second opinion.")
    campaigns.clean_up()
    return results


def draw_faults(rng: random.Random) -> tuple[list[SickWorker], BadRow | None]:
    """Draw one or two sick workers, in the order of their stages, and perhaps a bad row."""
    sick_count = rng.choice([1, 1, 2])
    stages = sorted(rng.choices(STAGES, k=sick_count), key=STAGES.index)
    sick_workers = [(stage, rng.choice(ailments.WORKER_FAULTS)) for stage in stages]

    bad_row = None
    if rng.random() < BAD_ROW_CHANCE:
        bad_row = (rng.randrange(len(TABLE) + 1), rng.choice(ailments.ROW_FAULTS))
    return sick_workers, bad_row


def require_unharmed(out: Path, expected: dict[str, Any], has_bad_row: bool) -> None:
    """End the benchmark with the campaign's log, unless it has the expected results and blames just its bad row."""
    failures = read_json(out / "status.json")["failures"]
    blamed = [list(failure["parameters"].values()) for failure in failures]
    to_blame = [BAD_ROW] if has_bad_row else []

    results = results_of(out)
    differing = [name for name in results | expected if results.get(name) != expected.get(name)]
    if blamed != to_blame or differing:
        log = (out / "log.txt").read_text()
        sys.exit(f"{log}\nFailed: the blamed parameters are {blamed}; these differ: {differing}.")


def run(folder: Path, count: int, seed: int) -> None:
    """Train so many campaigns with seeded random faults, and print how often each fault struck."""
    rng = random.Random(seed)
    tally = Counter[str]()
    lost_workers = 0
    retired_workers = 0
    expected = {}  # by whether the campaign has [online]

    with sites.three_workers(folder, WORKER_BYTES) as site:
        campaigns = Campaigns(folder, site)
        for number in range(count):
            online = number % 10 == 9
            if online not in expected:
                expected[online] = undisturbed_results(campaigns, online)

            sick_workers, bad_row = draw_faults(rng)
            print(f"{number}: workers {sick_workers}, row {bad_row}", end="", flush=True)
            start = time.monotonic()
            out = campaigns.train(f"campaign-{number}", online, sick_workers, bad_row)
            faults = campaigns.clean_up()
            print(f": {time.monotonic() - start:.0f} s, struck by {faults}", flush=True)

            require_unharmed(out, expected[online], has_bad_row=bad_row is not None)
            status = read_json(out / "status.json")
            tally.update(faults)
            lost_workers += status["lost_workers"]
            retired_workers += status["retired_workers"]
            shutil.rmtree(out)

    print("\n".join(f"{fault}: {number}" for fault, number in sorted(tally.items())))
    print(f"{lost_workers} workers were lost, and {retired_workers} retired")
    print(
        f"{count} campaigns with {tally.total()} faults: all ROMs are the same to the bit, and no good row was blamed"
    )
