"""Progress on stderr: a bar with the time left on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable
from typing import Self

from rich import progress
from rich.console import Console
from rich.table import Column

LINE_INTERVAL = 10.0
STAGE_WORDS = {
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

    def flush(self) -> None:
        if self._name:
            self._say(f"{STAGE_WORDS.get(self._name, self._name):<24} done in {duration(self._seconds)}")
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
        self._start = self._printed = time.monotonic()
        self._display = progress.Progress(
            progress.TextColumn("{task.description:<24}", markup=False),
            progress.BarColumn(20),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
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
        return (self.total - self.done) / self.rate if self.done else None

    def advance(self, count: int = 1) -> None:
        self.done += count
        self._display.update(self._task, completed=self.done)
        first = self._printed == self._start
        if time.monotonic() - self._printed > (2 if first else LINE_INTERVAL) and self.seconds_left:
            self._line(f"({self.rate:.3g}/s, {duration(self.seconds_left)} left)")

    def _line(self, ending: str, *, is_shown: bool = True) -> None:
        self._printed = time.monotonic()
        line = f"{self.label}: {self.done}/{self.total} {ending}"
        self._log(line)
        if self._display.disable and is_shown:
            say(f"  {line}" if self._stage else line)
