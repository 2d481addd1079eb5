"""Disturb whole campaigns at random, and check that their results do not change. Without flags, both parts run.

--kills sends SIGKILLs to workers, drivers and the S3 server, in up to four stages of each small campaign. After the
death of a worker or the server the command must finish by itself; after the driver's, the same command
must go on when run again. The sites `clients` and `s3` need root and sshfs, as `make test-sites` does.

--campaigns makes one or two of three workers sick from some stage on, and adds a bad row to some tables.
The ROM must be that of the undisturbed campaign, and only the bad row may be blamed.
"""

import argparse
import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import psutil
from harness import ROOT, scratch

import osmoscale
from osmoscale.host.files import read_json

sys.path.append(str(ROOT / "tests"))
import sick_campaigns
from support import finish, sites

SETTINGS = ("mesh.nodes=300", "time.steps=40", "training.points=2", "validation.count=4")
ONLINE = ("online.error=0.1", "online.emulator=true", "online.max_samples=256")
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
ONLINE_STAGES = ("shrinking", "emulating")  # of every fifth trial
TABLE = [[0.3, 0.06, 0.7, 0.4], [0.9, 0.01, 0.1, 0.9]]
SITES = {
    "local": lambda folder: nullcontext(sites.local(folder)),
    "clients": sites.separate_clients,
    "s3": sites.bucket,
}


class Trial:
    def __init__(self, site: sites.Site, name: str, cache: Path, online: bool) -> None:
        self.site, self.name, self.cache, self.online, self.login = site, name, cache, online, 0
        self.completed: dict[str, object] = {}
        self.driver = self.start()

    def start(self) -> subprocess.Popen[str]:
        site, settings = self.site, SETTINGS + ONLINE * self.online
        overrides = [word for setting in settings for word in ("--set", setting)]
        arguments = "train", "--out", site.folder / self.name, *overrides, *site.flags, *site.store(self.name)
        return site.start(*arguments, login=self.login, XDG_CACHE_HOME=str(self.cache), TMPDIR=str(self.cache.parent))

    def stage(self) -> str | None:
        status = read_json(self.site.backing / self.name / "status.json")
        return status["stage"] if status.get("pid") == self.driver.pid and status["state"] == "running" else None

    def workers(self) -> list[psutil.Process]:
        owner = psutil.Process() if self.site.client else psutil.Process(self.driver.pid)
        return [each for each in owner.children(recursive=True) if "--multiprocessing-fork" in each.cmdline()]

    def await_worker_in(self, stage: str, rng: random.Random) -> psutil.Process | None:
        """A worker in that stage, or in a later one if it was too short. None if the command has ended."""
        while self.driver.poll() is None:
            with suppress(psutil.Error):
                if (now := self.stage()) and STAGES.index(now) >= STAGES.index(stage) and (workers := self.workers()):
                    return rng.choice(workers)
                if stage == "compilation" and (workers := list(filter(compiles, self.workers()))):
                    return rng.choice(workers)
            time.sleep(0.02)
        return None

    def kill(self, whom: str, worker: psutil.Process) -> None:
        self.completed = self.site.records(self.name) | self.completed
        if whom == "worker":
            worker.kill()
        elif whom == "server":
            self.site.server.kill()
            self.site.server.start()
        else:
            self.driver.kill()
            self.driver.communicate()
            self.login = (self.login + (whom == "driver, resumed on another host")) % 2
            start, self.driver = time.monotonic(), self.start()
            while not self.stage() and self.driver.poll() is None:
                time.sleep(0.02)
            print(f"  the next driver was at work after {time.monotonic() - start:.0f} s")

    def result(self) -> np.ndarray:
        finish(self.driver, timeout=600)
        if again := self.completed.items() - self.site.records(self.name).items():
            raise SystemExit(f"Failed: {len(again)} completed trajectories were solved again.")
        files = ["rom.npz", "emulator.npz"] if self.online else ["rom.npz"]
        solutions = [osmoscale.load_rom(self.site.backing / self.name / name).solve_many(TABLE) for name in files]
        return np.concatenate([np.append(each.concentration(), each.displacement()) for each in solutions])


def compiles(worker: psutil.Process) -> bool:
    return any("libffcx" in " ".join(child.cmdline()) for child in worker.children())


def victims(kind: str, rng: random.Random) -> Iterator[str]:
    """Waiting out a lease or a server's start is slow, so those are few."""
    rare = {"clients": "driver, resumed on another host", "s3": "server"}.get(kind)
    for number in count(1):
        yield rare if rare and number % (30 if kind == "clients" else 8) == 0 else rng.choice(["worker", "driver"])


def run(folder: Path, kinds: list[str], kills: int, seed: int) -> None:
    rng, tally, worst = random.Random(seed), Counter[tuple[str, str]](), 0.0

    @cache
    def undisturbed(online: bool) -> tuple[np.ndarray, dict[str, float]]:
        result = Trial(sites.local(folder), f"undisturbed-{online}", folder / "cache", online).result()
        return result, read_json(folder / f"undisturbed-{online}" / "summary.json")["seconds"]

    for place, kind in enumerate(kinds, 1):
        share, whom = kills * place // len(kinds), victims(kind, rng)
        with SITES[kind](folder / kind) as site:
            for number in count():
                if tally.total() >= share:
                    break
                # Only workers that a trial starts itself have a start-up and a first compilation.
                name, online = f"trial-{number}", number % 5 == 4
                expected, seconds = undisturbed(online)
                possible = [each for each in STAGES[2 if site.client else 0 :] if each not in ONLINE_STAGES]
                if online:
                    possible = [*ONLINE_STAGES, *ONLINE_STAGES, "validation"]
                stages = sorted(rng.sample(possible, min(4, share - tally.total())), key=STAGES.index)
                trial = Trial(site, name, folder / (f"cache-{name}" if "compilation" in stages else "cache"), online)
                for stage in stages:
                    worker = trial.await_worker_in(stage, rng)
                    time.sleep(0.5 * rng.random() * seconds.get(stage, 0.1))
                    if worker and worker.is_running() and (now := trial.stage()):
                        victim = next(whom)
                        print(f"{kind}: {victim} in {stage if compiles(worker) else now}", flush=True)
                        trial.kill(victim, worker)
                        tally[kind, victim] += 1
                if not (difference := np.abs(trial.result() - expected).max()) <= 1e-8:
                    raise SystemExit(f"Failed: the ROMs differ by {difference:.1e}.")
                worst = max(worst, difference)
                shutil.rmtree(site.backing / name)
    print(*(f"{kind}, {victim}: {number}" for (kind, victim), number in sorted(tally.items())), sep="\n")
    print(f"{tally.total()} kills: no completed trajectory was solved again; the ROMs differ by at most {worst:.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, metavar="N", help="default: 200")
    parser.add_argument("--campaigns", type=int, metavar="N", help="default: 100")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sites", nargs="+", choices=SITES, default=list(SITES))
    options = parser.parse_args()
    if options.kills is None and options.campaigns is None:
        options.kills, options.campaigns = 200, 100
    if options.campaigns:
        with scratch() as folder:
            sick_campaigns.run(folder, options.campaigns, options.seed)
    if options.kills:
        with scratch() as folder:
            run(folder, options.sites, options.kills, options.seed)
