"""Measure what one sick worker or one bad row costs: in time, in skipped rows, and in workers.

    python benchmarks/misbehaving.py

Each case is 90 solves of 0.2 s on three workers, with failures skipped.
"""

import sys

from harness import ROOT, scratch

from osmoscale import engine

sys.path.append(str(ROOT / "tests"))
from support.faults import Ailing, local, status, table

# Each case has a model, and a time limit for its solves in seconds. The others are compared with the first.
CASES = {
    "nothing": (Ailing(), None),
    "a worker returns NaN": (Ailing(workers={1: "nan"}), None),
    "a worker raises an I/O error": (Ailing(workers={1: "io"}), None),
    "a worker freezes": (Ailing(workers={1: "freezes"}), None),
    "a worker is 30 times slower": (Ailing(workers={1: "slow"}), None),
    "row 17 crashes": (Ailing(rows={17: "crashes"}), None),
    "row 17 hangs in C, with a limit of 2 s": (Ailing(rows={17: "hangs in C"}), 2),
}


def main() -> None:
    """Run each case on new workers, and print a line for it."""
    seconds = {}
    for name, (model, timeout) in CASES.items():
        with scratch() as folder:
            with local(folder) as session:
                snapshots = engine.run_solver(session, model, table(90), skip_failed=True, timeout=timeout)
            counts = status(folder)

        seconds[name] = session.seconds["snapshots"]
        failed_rows = [failure["trajectory"] for failure in snapshots.failures]
        print(
            f"{name}: {seconds[name]:.1f} s ({seconds[name] / seconds['nothing']:.1f} times); "
            f"failed rows {failed_rows}; "
            f"{counts['lost_workers']} worker(s) lost, {counts['retired_workers']} retired",
            flush=True,
        )


if __name__ == "__main__":
    main()
