"""Kill the workers, drivers and S3 server of small campaigns, and check that nothing is lost or changed.

This is one part of `faults.py`:

    python benchmarks/faults.py --kills 200
"""

import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from harness import set_flags
from support import finish, sites

import osmoscale
from osmoscale.host.files import read_json

SETTINGS = ("mesh.nodes=300", "time.steps=40", "training.points=2", "validation.count=4")
ONLINE = ("online.error=0.1", "online.emulator=true", "online.max_samples=256")  # of every fifth trial
STAGES = (
    "starting workers",
    "compilation",
    "discretization",
    "snapshots",
    "pod",
    "interpolation",
    "projection",
    "shrinking",
    "emulating",
    "validation",
    "report",
)
START_UP_STAGES = ("starting workers", "compilation")
ONLINE_STAGES = ("shrinking", "emulating")
MAX_KILLS = 4  # in one trial
TABLE = [[0.3, 0.06, 0.7, 0.4], [0.9, 0.01, 0.1, 0.9]]  # the parameters at which the models are compared
ALLOWED_DIFFERENCE = 1e-8  # of their fields
POLL_SECONDS = 0.02

SITES = {
    "local": lambda folder: nullcontext(sites.local(folder)),
    "clients": sites.separate_clients,
    "s3": sites.bucket,
}
MOVED_DRIVER = "driver, resumed on another host"
# Waiting out a lease or a server's start is slow, so each of these victims is only one in so many on its site.
RARE_VICTIMS = {"clients": (MOVED_DRIVER, 30), "s3": ("server", 8)}


class Trial:
    """One campaign on a site. It starts at once, and its driver is started again whenever it is killed."""

    def __init__(self, site: sites.Site, name: str, form_cache: Path, online: bool) -> None:
        self.site = site
        self.name = name
        self.form_cache = form_cache
        self.online = online
        self.login = 0  # which of the site's login nodes runs the driver
        self.completed: dict[str, object] = {}  # each trajectory's record, as it was first seen at a kill
        self.driver = self._start()

    def stage(self) -> str | None:
        """Return the stage that the current driver is in, or None if it is not at work."""
        status = read_json(self.site.backing / self.name / "status.json")
        is_at_work = status.get("pid") == self.driver.pid and status["state"] == "running"
        return status["stage"] if is_at_work else None

    def await_worker_in(self, stage: str, rng: random.Random) -> psutil.Process | None:
        """Return a random worker in that stage, or in a later one if it was too short. None if the command ends."""
        while self.driver.poll() is None:
            with suppress(psutil.Error):
                if workers := self._workers_in(stage):
                    return rng.choice(workers)
            time.sleep(POLL_SECONDS)
        return None

    def kill(self, victim: str, worker: psutil.Process) -> None:
        """Kill that worker, the server or the driver, as `victim` says. The last two are started again."""
        self.completed = self.site.records(self.name) | self.completed
        if victim == "worker":
            worker.kill()
        elif victim == "server":
            self.site.server.kill()
            self.site.server.start()
        else:
            self.driver.kill()
            self.driver.communicate()
            if victim == MOVED_DRIVER:
                self.login = 1 - self.login
            self._resume()

    def result(self) -> np.ndarray:
        """Wait for the campaign, and return its models' fields at `TABLE` as one vector.

        The benchmark ends here if a trajectory that was complete at a kill has been solved again.
        """
        finish(self.driver, timeout=600)
        solved_again = self.completed.items() - self.site.records(self.name).items()
        if solved_again:
            sys.exit(f"Failed: {len(solved_again)} completed trajectories were solved again.")

        files = ["rom.npz", "emulator.npz"] if self.online else ["rom.npz"]
        fields = []
        for file in files:
            solutions = osmoscale.load_rom(self.site.backing / self.name / file).solve_many(TABLE)
            fields += [solutions.concentration().ravel(), solutions.displacement().ravel()]
        return np.concatenate(fields)

    def _start(self) -> subprocess.Popen[str]:
        """Start a driver, with the same command each time."""
        site = self.site
        settings = SETTINGS + ONLINE if self.online else SETTINGS
        arguments = ["--out", site.folder / self.name, *set_flags(settings), *site.flags, *site.store(self.name)]
        variables = {"XDG_CACHE_HOME": str(self.form_cache), "TMPDIR": str(self.form_cache.parent)}
        return site.start("train", *arguments, login=self.login, **variables)

    def _resume(self) -> None:
        """Start the next driver, and print how long it takes to get to work."""
        start = time.monotonic()
        self.driver = self._start()
        while not self.stage() and self.driver.poll() is None:
            time.sleep(POLL_SECONDS)
        print(f"  the next driver was at work after {time.monotonic() - start:.0f} s")

    def _workers_in(self, stage: str) -> list[psutil.Process]:
        """Return all workers if the driver has reached that stage.

        No status names the compilation, so until then its workers are those that run a compiler.
        """
        current = self.stage()
        if current and STAGES.index(current) >= STAGES.index(stage):
            return self._workers()
        if stage == "compilation":
            return [worker for worker in self._workers() if is_compiling(worker)]
        return []

    def _workers(self) -> list[psutil.Process]:
        """Return the worker processes. They descend from this process if the site has a cluster, else the driver."""
        owner = psutil.Process() if self.site.client else psutil.Process(self.driver.pid)
        return [child for child in owner.children(recursive=True) if "--multiprocessing-fork" in child.cmdline()]


class Undisturbed(NamedTuple):
    """What a trial gives if nothing is killed."""

    fields: np.ndarray
    seconds: dict[str, float]  # by stage


class Killings:
    """Runs trials with seeded random kills, and keeps count over all sites."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.folder = folder
        self.rng = random.Random(seed)
        self.tally = Counter[tuple[str, str]]()  # the kills, by kind of site and victim
        self.largest_difference = 0.0
        self._undisturbed: dict[bool, Undisturbed] = {}

    def run_on(self, kind: str, until: int) -> None:
        """Run trials on that kind of site, until there have been so many kills on all sites together."""
        victims = self._victims(kind)
        with SITES[kind](self.folder / kind) as site:
            number = 0
            while self.tally.total() < until:
                self._run_trial(kind, site, number, victims, min(MAX_KILLS, until - self.tally.total()))
                number += 1

    def _run_trial(self, kind: str, site: sites.Site, number: int, victims: Iterator[str], kills: int) -> None:
        """Train one campaign with up to so many kills, and end the benchmark if its models differ."""
        name = f"trial-{number}"
        online = number % 5 == 4
        undisturbed = self._undisturbed_trial(online)
        stages = sorted(self.rng.sample(possible_stages(site, online), kills), key=STAGES.index)

        form_cache = self.folder / (f"cache-{name}" if "compilation" in stages else "cache")
        trial = Trial(site, name, form_cache, online)
        for stage in stages:
            worker = trial.await_worker_in(stage, self.rng)
            time.sleep(0.5 * self.rng.random() * undisturbed.seconds.get(stage, 0.1))  # into the stage's first half
            if not worker or not worker.is_running():
                continue
            if current := trial.stage():
                victim = next(victims)
                print(f"{kind}: {victim} in {stage if is_compiling(worker) else current}", flush=True)
                trial.kill(victim, worker)
                self.tally[kind, victim] += 1

        difference = np.abs(trial.result() - undisturbed.fields).max()
        if not difference <= ALLOWED_DIFFERENCE:  # so that NaN fails too
            sys.exit(f"Failed: the ROMs differ by {difference:.1e}.")
        self.largest_difference = max(self.largest_difference, difference)
        shutil.rmtree(site.backing / name)

    def _undisturbed_trial(self, online: bool) -> Undisturbed:
        """Return the outcome of a trial on this machine without kills. Each of the two kinds is trained once."""
        if online not in self._undisturbed:
            name = f"undisturbed-{online}"
            fields = Trial(sites.local(self.folder), name, self.folder / "cache", online).result()
            seconds = read_json(self.folder / name / "summary.json")["seconds"]
            self._undisturbed[online] = Undisturbed(fields, seconds)
        return self._undisturbed[online]

    def _victims(self, kind: str) -> Iterator[str]:
        """Yield whom to kill next on that kind of site, without end."""
        rare_victim, period = RARE_VICTIMS.get(kind, (None, None))
        for number in count(1):
            if rare_victim and number % period == 0:
                yield rare_victim
            else:
                yield self.rng.choice(["worker", "driver"])


def is_compiling(worker: psutil.Process) -> bool:
    """Tell whether a child of the worker is compiling one of DOLFINx's forms."""
    return any("libffcx" in " ".join(child.cmdline()) for child in worker.children())


def possible_stages(site: sites.Site, online: bool) -> list[str]:
    """Return the stages to draw a trial's kills from. One that is listed twice can be drawn twice."""
    if online:
        return [*ONLINE_STAGES, *ONLINE_STAGES, "validation"]

    # Only workers that a trial starts itself have a start-up and a first compilation.
    left_out = START_UP_STAGES + ONLINE_STAGES if site.client else ONLINE_STAGES
    return [stage for stage in STAGES if stage not in left_out]


def run(folder: Path, kinds: list[str], kills: int, seed: int) -> None:
    """Share so many kills evenly among those kinds of site, and print who was killed where."""
    killings = Killings(folder, seed)
    for place, kind in enumerate(kinds, 1):
        killings.run_on(kind, until=kills * place // len(kinds))

    tally = killings.tally
    print("\n".join(f"{kind}, {victim}: {number}" for (kind, victim), number in sorted(tally.items())))
    print(
        f"{tally.total()} kills: no completed trajectory was solved again; "
        f"the ROMs differ by at most {killings.largest_difference:.1e}"
    )
