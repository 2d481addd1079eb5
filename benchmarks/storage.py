"""The 3⁴ campaign in a local folder and against an S3 server on the same two cores, in alternating rounds.

With a git revision as its argument, that revision's local run takes part too.
"""

import os
import statistics
import subprocess
import sys
from contextlib import chdir

from harness import ROOT, scratch, show, train

sys.path.append(str(ROOT / "tests"))
from support.s3 import BUCKET, running_s3

ROUNDS = 3

if __name__ == "__main__":
    with scratch() as sources, running_s3() as server:
        os.environ.update(server.environment)
        cases = {"folder": ROOT, "bucket": ROOT}
        for revision in sys.argv[1:]:
            archive = subprocess.check_output(["git", "archive", revision, "osmoscale"], cwd=ROOT)
            (sources / revision).mkdir()
            subprocess.run(["tar", "-x"], input=archive, cwd=sources / revision, check=True)
            cases[revision] = sources / revision
        walls = {name: [] for name in cases}
        for number in range(ROUNDS):
            for name, source in cases.items():
                store = ("--store", f"s3://{BUCKET}/{number}") if name == "bucket" else ()
                with scratch() as folder, chdir(source):  # python -m finds the package here first
                    summary = train(folder, "validation.count=0", flags=("--workers", "2", *store))
                show(name, summary)
                walls[name].append(summary["wall"])
    for name, seconds in walls.items():
        ratio = statistics.median(ours / theirs for ours, theirs in zip(walls["folder"], seconds))
        print(f"{name}: median {statistics.median(seconds):.1f} s; the folder takes {ratio:.2f} of that")
