"""The part of `faults.py` in which workers and rows misbehave: whole campaigns on three workers."""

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
from support import finish, sites

from osmoscale import engine
from osmoscale.host.files import read_json, write_json

SETTINGS = ("mesh.nodes=200", "time.steps=20", "validation.count=4")
ONLINE = ("online.error=0.1", "online.emulator=true", "online.max_samples=256")  # of every tenth campaign
STAGES = ("starting workers", "snapshots", "pod", "interpolation", "projection", "shrinking", "validation")
NAMES, BOX = ("alpha", "beta", "delta_1", "delta_2"), [[0.1, 1], [0.001, 0.1], [0, 1], [0, 1]]
TABLE = engine.sample(BOX, "grid", 2).tolist()
BAD_ROW = [0.5, 0.05, 0.25, 0.75]
MEMORY, TIMEOUT = 10**9, 3


class Campaigns:
    def __init__(self, folder: Path, site: sites.Site) -> None:
        self.folder, self.site = folder, site
        self.orders, self.marks = folder / "orders.json", folder / "marks"
        cloudpickle.register_pickle_by_value(ailments)
        site.client.register_plugin(ailments.Ailments(self.orders, self.marks))

    def train(self, name: str, online: bool, workers: list[tuple[str, str]], row: tuple[int, str] | None) -> Path:
        """With each (stage, fault) on a worker of its own from that stage on, and a bad `row` (place, fault)."""
        self.marks.mkdir()
        self.site.client.wait_for_workers(3, timeout=120)
        names = [each["name"] for each in self.site.client.scheduler_info(n_workers=-1)["workers"].values()]
        orders: dict[str, Any] = {"workers": {}, "row": row and {"parameters": BAD_ROW, "fault": row[1]}}
        write_json(self.orders, orders)

        out = self.folder / name
        driver = self._start(out, online, row)
        for (stage, fault), worker in zip(workers, names):
            while driver.poll() is None and not _has_reached(out, stage):
                time.sleep(0.01)
            orders["workers"][worker] = fault
            write_json(self.orders, orders)
        finish(driver, timeout=900)
        self.orders.unlink()
        return out

    def struck(self) -> list[str]:
        """The faults of the last campaign. Workers that it left frozen or busy are ended, and so start afresh."""
        faults = sorted(path.name for path in self.marks.iterdir())
        shutil.rmtree(self.marks)
        if {"worker slow", "worker freezes", "worker hangs in C", "row hangs", "row hangs in C"} & set(faults):
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    if "--multiprocessing-fork" in process.cmdline():
                        process.kill()
            time.sleep(1)
        return faults

    def _start(self, out: Path, online: bool, row: tuple[int, str] | None) -> subprocess.Popen[str]:
        table = [*TABLE[: row[0]], BAD_ROW, *TABLE[row[0] :]] if row else TABLE
        path = self.folder / "table.csv"
        np.savetxt(path, table, delimiter=",", header=",".join(NAMES), comments="")
        settings = (*SETTINGS, f"training.file={json.dumps(str(path))}", *(ONLINE * online))
        overrides = [word for setting in settings for word in ("--set", setting)]
        limit = ["--solve-timeout", TIMEOUT] if row and "hangs" in row[1] else []
        return self.site.start("train", "--out", out, "--skip-failed", *limit, *overrides, *self.site.flags)


def _has_reached(out: Path, stage: str) -> bool:
    now = read_json(out / "status.json").get("stage")
    return now in STAGES and STAGES.index(now) >= STAGES.index(stage)


def results(out: Path) -> dict[str, Any]:
    """The arrays of the models, and the errors that were measured."""
    found: dict[str, Any] = {}
    for path in filter(Path.exists, [out / "rom.npz", out / "emulator.npz"]):
        with np.load(path) as arrays:
            found |= {f"{path.stem} {name}": arrays[name].tobytes() for name in arrays if name != "header"}
    summary = read_json(out / "summary.json")
    errors = {name: summary["validation"][name] for name in ("concentration", "transformation", "count", "surface")}
    return found | errors | {"discretization": summary["discretization"]}


def run(folder: Path, count: int, seed: int) -> None:
    rng, tally, events = random.Random(seed), Counter[str](), Counter[str]()
    with sites.three_workers(folder, MEMORY) as site:
        campaigns, expected = Campaigns(folder, site), {}
        for number in range(count):
            online = number % 10 == 9
            if online not in expected:
                out = campaigns.train(f"undisturbed-{online}", online, [], None)
                expected[online] = results(out)
                if "On worker" in (out / "log.txt").read_text():
                    sys.exit("Failed: the undisturbed campaign asked for a second opinion.")
                campaigns.struck()

            stages = sorted(rng.choices(STAGES, k=rng.choice([1, 1, 2])), key=STAGES.index)
            workers = [(stage, rng.choice(ailments.OF_WORKERS)) for stage in stages]
            row = (rng.randrange(len(TABLE) + 1), rng.choice(ailments.OF_ROWS)) if rng.random() < 0.4 else None
            print(f"{number}: workers {workers}, row {row}", end="", flush=True)
            start = time.monotonic()
            out = campaigns.train(f"campaign-{number}", online, workers, row)
            faults, status = campaigns.struck(), read_json(out / "status.json")
            print(f": {time.monotonic() - start:.0f} s, struck by {faults}", flush=True)

            blamed = [list(failure["parameters"].values()) for failure in status["failures"]]
            found = results(out)
            differing = [name for name in found | expected[online] if found.get(name) != expected[online].get(name)]
            if blamed != [BAD_ROW] * bool(row) or differing:
                log = (out / "log.txt").read_text()
                sys.exit(f"{log}\nFailed: the blamed parameters are {blamed}; these differ: {differing}.")
            tally.update(faults)
            events.update(lost=status["lost_workers"], retired=status["retired_workers"])
            shutil.rmtree(out)
    print(*(f"{fault}: {number}" for fault, number in sorted(tally.items())), sep="\n")
    print(f"{events['lost']} workers were lost, and {events['retired']} retired")
    print(
        f"{count} campaigns with {tally.total()} faults: all ROMs are the same to the bit, and no good row was blamed"
    )
