"""What one sick worker or one bad row costs: 90 solves of 0.2 s on three workers, with failures skipped."""

import sys

from harness import ROOT, scratch

from osmoscale import engine

sys.path.append(str(ROOT / "tests"))
from support.faults import Ailing, local, status, table

CASES = {
    "nothing": Ailing(),
    "a worker returns NaN": Ailing(workers={1: "nan"}),
    "a worker raises an I/O error": Ailing(workers={1: "io"}),
    "a worker freezes": Ailing(workers={1: "freezes"}),
    "a worker is 30 times slower": Ailing(workers={1: "slow"}),
    "row 17 crashes": Ailing(rows={17: "crashes"}),
    "row 17 hangs in C, with a limit of 2 s": Ailing(rows={17: "hangs in C"}),
}

if __name__ == "__main__":
    undisturbed = None
    for name, model in CASES.items():
        with scratch() as folder:
            with local(folder) as session:
                timeout = 2 if "limit" in name else None
                snapshots = engine.run_solver(session, model, table(90), skip_failed=True, timeout=timeout)
            seconds, counts = session.seconds["snapshots"], status(folder)
        undisturbed = undisturbed or seconds
        print(
            f"{name}: {seconds:.1f} s ({seconds / undisturbed:.1f} times); "
            f"failed rows {[failure['trajectory'] for failure in snapshots.failures]}; "
            f"{counts['lost_workers']} worker(s) lost, {counts['retired_workers']} retired",
            flush=True,
        )
