"""Progress on stderr: a bar with the time left on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable
from typing import Self

from rich import progress
from rich.console import Console

LINE_INTERVAL = 10.0


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class Bar:
    """Counts finished items. `log` also receives the plain lines, on a terminal too."""

    def __init__(self, label: str, total: int, log: Callable[[str], None] = lambda line: None) -> None:
        self.label, self.total, self.done, self._log = label, total, 0, log
        self._start = self._printed = time.monotonic()
        self._display = progress.Progress(
            progress.TextColumn("{task.description:<28}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("left"),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            redirect_stdout=False,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._display.add_task(label, total=total)

    def __enter__(self) -> Self:
        if not self._display.disable:
            self._display.start()
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if not self._display.disable:
            self._display.stop()
        if error is None:
            self._line(f"in {duration(time.monotonic() - self._start)}")

    @property
    def rate(self) -> float:
        """Items per second."""
        return self.done / max(time.monotonic() - self._start, 1e-9)

    @property
    def seconds_left(self) -> float | None:
        return (self.total - self.done) / self.rate if self.done else None

    def advance(self, count: int = 1) -> None:
        self.done += count
        self._display.update(self._task, completed=self.done)
        first = self._printed == self._start
        if time.monotonic() - self._printed > (2 if first else LINE_INTERVAL) and self.seconds_left:
            self._line(f"({self.rate:.3g}/s, {duration(self.seconds_left)} left)")

    def _line(self, ending: str) -> None:
        self._printed = time.monotonic()
        line = f"{self.label}: {self.done}/{self.total} {ending}"
        self._log(line)
        if self._display.disable:
            say(line)
