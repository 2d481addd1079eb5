"""What the benchmarks share: scratch folders, timing, and training in a fresh process. It is imported, not run."""

import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from osmoscale.host.runtime import isolate_mpi

ROOT = Path(__file__).parent.parent
WORKFLOWS = ROOT / "workflows"
IMAGES = ROOT / "docs" / "images"
TWO_WORKERS = ("--workers", "2")

isolate_mpi()  # pyMOR starts MPI on import, which would listen on every network


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield a folder under TMPDIR that is deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="osmoscale-benchmark-") as name:
        yield Path(name)


def run_parts(names: list[str], *functions: Callable[[Path], None]) -> None:
    """Call the functions that have those names, or all if none is named. Each is given a scratch folder of its own."""
    parts = {function.__name__: function for function in functions}
    unknown = set(names) - parts.keys()
    if unknown:
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(parts)}.")

    for name in names or parts:
        with scratch() as folder:
            parts[name](folder)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """Call the function, and return the seconds that it took and its result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def seconds_of(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """Call the function, and return only the seconds that it took."""
    return timed(function, *arguments, **options)[0]


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    """Call the function so many times, and return the median of its seconds."""
    return statistics.median(seconds_of(function) for _ in range(repeats))


def without_online(name: str, folder: Path) -> Path:
    """Copy a shipped campaign file to `folder` without its [online] table, so that training ends with the large ROM."""
    text = (WORKFLOWS / name).read_text()
    copy = folder / f"large-{name}"
    copy.write_text(re.sub(r"\[online\]\n(.+\n)*", "", text))
    return copy


def set_flags(settings: Iterable[str]) -> list[str]:
    """Return the command line's words for settings such as "mesh.nodes=300": each with `--set` before it."""
    return [word for setting in settings for word in ("--set", setting)]


def train_command(out: Path, *settings: str, flags: tuple[str, ...] = TWO_WORKERS) -> list[str]:
    """Return the command that trains into `out` and prints its summary as JSON. `flags` may name a campaign file."""
    return [sys.executable, "-m", "osmoscale", "train", "--out", str(out), "--json", *flags, *set_flags(settings)]


def train(out: Path, *settings: str, flags: tuple[str, ...] = TWO_WORKERS) -> dict[str, Any]:
    """Run `train_command` and return its summary, with "wall": the seconds of it all, start-up and report included."""
    wall, output = timed(subprocess.check_output, train_command(out, *settings, flags=flags))
    return {**json.loads(output), "wall": wall}


def reduction_seconds(summary: dict[str, Any]) -> float:
    """Return the time that a campaign spent on the POD, the EI and the projection together."""
    return sum(summary["seconds"][stage] for stage in ("pod", "interpolation", "projection"))


def restarts(folder: Path) -> int:
    """Count how often a campaign's workers were restarted, as they are when they outgrow their memory."""
    return (folder / "logs" / "workers.log").read_text().count("Restarting")


def show(label: str, summary: dict[str, Any]) -> None:
    """Print a campaign's times, peak memory and sizes, and the errors of its models if they were validated."""
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in summary["seconds"].items() if seconds)
    memory = ", ".join(f"{who} {size / 1e6:.0f} MB" for who, size in summary["peak_memory_bytes"].items())
    print(f"{label}: {summary['wall']:.1f} s ({stages}); peak {memory}", flush=True)

    dimensions = list(summary["dimensions"].values())
    points = list(summary["interpolation_points"].values())
    print(f"  dimensions {dimensions}, points {points}")

    emulator = summary.get("emulator") or {}
    for model, validation in (("ROM", summary.get("validation")), ("emulator", emulator.get("validation"))):
        if validation:
            _show_numbers(f"{model}, inside", validation)
            _show_numbers(f"{model}, surface", validation.get("surface") or {})


def _show_numbers(label: str, validation: dict[str, Any]) -> None:
    """Print those entries of a validation that are plain numbers, if it has any."""
    numbers = [f"{key} {value:.3g}" for key, value in validation.items() if isinstance(value, int | float)]
    if numbers:
        print(f"  {label}: {', '.join(numbers)}", flush=True)
