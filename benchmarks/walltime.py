"""Check that a campaign outlasts its workers' one-minute walltime, and count the jobs that this takes.

    python benchmarks/walltime.py

It starts the tests' own SLURM, which needs root.
"""

import os
import sys

from harness import ROOT, scratch, show, train

sys.path.append(str(ROOT / "tests"))
from support.slurm import obstacle, running_slurm

CLUSTER = 'jobs = 1\ncores = 2\nwalltime = "00:01:00"\ninterface = "lo"'


def main() -> None:
    """Train the 4⁴ grid with one job at a time, and read from the jobs' logs how many SLURM ended."""
    if reason := obstacle():
        sys.exit(reason)

    with scratch() as folder, running_slurm() as environment:
        os.environ.update(environment)
        (folder / "slurm.toml").write_text(CLUSTER)
        summary = train(folder / "run", "training.points=4", flags=("--cluster", str(folder / "slurm.toml")))
        show("4^4", summary)

        logs = [path.read_text() for path in (folder / "run" / "logs").glob("job-*.log")]
        expired = sum("TIME LIMIT" in log for log in logs)
        print(f"  {len(logs)} jobs, {expired} ended by the walltime; {summary['trajectories']}")


if __name__ == "__main__":
    main()
