"""Progress on stderr: a bar with the time left on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Self

from rich import progress
from rich.console import Console
from rich.table import Column
from rich.text import Text

LINE_INTERVAL = 10.0
OVERDUE = 5.0  # seconds without a finished item, at least, after which the time left is not known
STAGE_WORDS = {
    "probing": "Probing the corners",
    "discretization": "Probing the solver",
    "snapshots": "Full-order solves",
    "pod": "Finding the modes",
    "interpolation": "Picking sample points",
    "projection": "Building the ROM",
    "steering": "Choosing the next solves",
    "shrinking": "Shrinking the ROM",
    "emulating": "Fitting the emulator",
    "validation": "Measuring the errors",
    "report": "Writing the report",
    "probe": "Timing the solver",
}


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


class StageLines:
    """One line for each finished stage. A stage that is entered several times in a row still gets one."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._name, self._seconds = say, "", 0.0

    def begin(self, name: str) -> None:
        if name != self._name:
            self.flush()

    def end(self, name: str, seconds: float) -> None:
        self._name, self._seconds = name, self._seconds + seconds

    def flush(self, outcome: str = "done in") -> None:
        if self._name:
            self._say(f"{STAGE_WORDS.get(self._name, self._name):<24} {outcome} {duration(self._seconds)}")
        self._name, self._seconds = "", 0.0


class Bar:
    """Counts finished items. `log` also receives the plain lines, on a terminal too.

    The bar of a `stage` vanishes when it is done, since the stage ends with a line of its own.
    """

    def __init__(
        self, label: str, total: int, log: Callable[[str], None] = lambda line: None, stage: str | None = None
    ) -> None:
        self.label, self.total, self.done, self._log = label, total, 0, log
        self._stage = stage
        self._start = self._printed = self._advanced = time.monotonic()
        self._longest_gap = 0.0
        self._display = progress.Progress(
            progress.TextColumn("{task.description:<24}", markup=False),
            progress.BarColumn(20),
            progress.MofNCompleteColumn(),
            _TimeLeftColumn(self),
            progress.TextColumn("{task.fields[detail]}", markup=False, table_column=Column(no_wrap=True, max_width=18)),
            console=Console(stderr=True),
            transient=bool(stage),
            redirect_stdout=False,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._display.add_task(
            STAGE_WORDS.get(stage, stage) if stage else label, total=total, detail=label if stage else ""
        )

    def __enter__(self) -> Self:
        if not self._display.disable:
            self._display.start()
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if not self._display.disable:
            self._display.stop()
        if error is None:
            self._line(f"in {duration(time.monotonic() - self._start)}", is_shown=not self._stage)

    @property
    def rate(self) -> float:
        """Items per second."""
        return self.done / max(time.monotonic() - self._start, 1e-9)

    @property
    def seconds_left(self) -> float | None:
        """None before the first item, and once the next is overdue: the rate so far then tells nothing."""
        if not self.done:
            return None
        at_last_item = (self.total - self.done) * (self._advanced - self._start) / self.done
        waited = time.monotonic() - self._advanced
        if self.done < self.total and (waited > at_last_item or waited > max(OVERDUE, 2 * self._longest_gap)):
            return None
        return max(0.0, at_last_item - waited)

    def advance(self, count: int = 1) -> None:
        self.done += count
        self._longest_gap = max(self._longest_gap, time.monotonic() - self._advanced)
        self._advanced = time.monotonic()
        self._display.update(self._task, completed=self.done)
        first = self._printed == self._start
        if time.monotonic() - self._printed > (2 if first else LINE_INTERVAL) and (left := self.seconds_left):
            self._line(f"({self.rate:.3g}/s, {duration(left)} left)")

    def _line(self, ending: str, *, is_shown: bool = True) -> None:
        self._printed = time.monotonic()
        line = f"{self.label}: {self.done}/{self.total} {ending}"
        self._log(line)
        if self._display.disable and is_shown:
            say(f"  {line}" if self._stage else line)


class _TimeLeftColumn(progress.ProgressColumn):
    """Rich's own would go on showing its last estimate."""

    def __init__(self, bar: Bar) -> None:
        super().__init__()
        self._bar = bar

    def render(self, task: progress.Task) -> Text:
        seconds = task.finished_time if task.finished else self._bar.seconds_left
        return Text(
            "-:--:--" if seconds is None else str(timedelta(seconds=round(seconds))), style="progress.remaining"
        )
