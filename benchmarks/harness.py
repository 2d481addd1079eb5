"""What the benchmarks share: scratch folders, timing, and training in a fresh process."""

import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from osmoscale.host.runtime import isolate_mpi

ROOT = Path(__file__).parent.parent

isolate_mpi()  # pyMOR starts MPI on import, which would listen on every network


@contextmanager
def scratch() -> Iterator[Path]:
    """A folder under TMPDIR that is deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="osmoscale-benchmark-") as name:
        yield Path(name)


def run_parts(names: list[str], *functions: Callable[[Path], None]) -> None:
    """Those named, or all; each in a scratch folder."""
    parts = {function.__name__: function for function in functions}
    if unknown := set(names) - parts.keys():
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(parts)}.")
    for name in names or parts:
        with scratch() as folder:
            parts[name](folder)


def without_online(name: str, folder: Path) -> Path:
    """A copy of a shipped campaign file that ends with the large ROM."""
    (folder / f"large-{name}").write_text(re.sub(r"\[online\]\n(.+\n)*", "", (ROOT / "workflows" / name).read_text()))
    return folder / f"large-{name}"


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    return statistics.median(timed(function)[0] for _ in range(repeats))


def command(out: Path, *settings: str, flags: tuple[str, ...] = ("--workers", "2")) -> list[str]:
    overrides = [word for setting in settings for word in ("--set", setting)]
    return [sys.executable, "-m", "osmoscale", "train", "--out", str(out), "--json", *flags, *overrides]


def train(out: Path, *settings: str, flags: tuple[str, ...] = ("--workers", "2")) -> dict[str, Any]:
    """The summary, with "wall": the seconds of the whole command, start-up and report included."""
    wall, output = timed(subprocess.check_output, command(out, *settings, flags=flags))
    return {**json.loads(output), "wall": wall}


def show(label: str, summary: dict[str, Any]) -> None:
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in summary["seconds"].items() if seconds)
    memory = ", ".join(f"{who} {size / 1e6:.0f} MB" for who, size in summary["peak_memory_bytes"].items())
    print(f"{label}: {summary['wall']:.1f} s ({stages}); peak {memory}", flush=True)
    print(f"  dimensions {[*summary['dimensions'].values()]}, points {[*summary['interpolation_points'].values()]}")
    for name, holder in (("ROM", summary), ("emulator", summary.get("emulator") or {})):
        inside = holder.get("validation") or {}
        for place, found in (("inside", inside), ("surface", inside.get("surface") or {})):
            if numbers := [f"{key} {value:.3g}" for key, value in found.items() if isinstance(value, int | float)]:
                print(f"  {name}, {place}: {', '.join(numbers)}", flush=True)
