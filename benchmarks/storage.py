"""Time the 3⁴ campaign in a local folder and against an S3 server on the same two cores, in alternating rounds.

    python benchmarks/storage.py [REVISION ...]

The local run of each git revision that is named takes part too.
"""

import os
import statistics
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

from harness import ROOT, TWO_WORKERS, scratch, show, train

sys.path.append(str(ROOT / "tests"))
from support.s3 import BUCKET, running_s3

ROUNDS = 3


def export(revision: str, folder: Path) -> Path:
    """Unpack that revision's package into a new folder below `folder`, and return the new one."""
    archive = subprocess.check_output(["git", "archive", revision, "osmoscale"], cwd=ROOT)
    source = folder / revision.replace("/", "-")
    source.mkdir()
    subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
    return source


def time_rounds(sources: dict[str, Path]) -> dict[str, list[float]]:
    """Train each case with the package in its source folder, and return its seconds in each round."""
    seconds = {name: [] for name in sources}
    for number in range(ROUNDS):
        for name, source in sources.items():
            store = ("--store", f"s3://{BUCKET}/{number}") if name == "bucket" else ()
            with scratch() as folder, chdir(source):  # python -m finds the package here first
                summary = train(folder, "validation.count=0", flags=(*TWO_WORKERS, *store))
            show(name, summary)
            seconds[name].append(summary["wall"])
    return seconds


def main(revisions: list[str]) -> None:
    """Run the rounds beside a server, and print each case's median and how the folder compares with it."""
    with scratch() as exports, running_s3() as server:
        os.environ.update(server.environment)
        sources = {"folder": ROOT, "bucket": ROOT}
        for revision in revisions:
            sources[revision] = export(revision, exports)
        seconds_by_case = time_rounds(sources)

    for name, seconds in seconds_by_case.items():
        ratio = statistics.median(in_folder / in_case for in_folder, in_case in zip(seconds_by_case["folder"], seconds))
        print(f"{name}: median {statistics.median(seconds):.1f} s; the folder takes {ratio:.2f} of that")


if __name__ == "__main__":
    main(sys.argv[1:])
