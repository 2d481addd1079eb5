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

FIRST_LINE = 2.0  # seconds before the first plain line of progress
LINE_INTERVAL = 10.0  # seconds between the later ones
OVERDUE = 5.0  # seconds without a finished item, at least, after which the time left is not known
# What users are shown for each stage.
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
    "regression": "Fitting the surrogate",
    "validation": "Measuring the errors",
    "report": "Writing the report",
    "probe": "Timing the solver",
}


def format_seconds(seconds: float) -> str:
    """Return a time for people, as in "2.5 min"."""
    if seconds < 120:
        return f"{seconds:.1f} s"
    if seconds < 7200:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h"


def format_bytes(count: float) -> str:
    """Return a `count` of bytes for people, to three digits, as in "1.25 GB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:  # from there on it would be rounded to 1e+03
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def say(line: str) -> None:
    """Print a line on stderr at once, which leaves stdout to the results."""
    print(line, file=sys.stderr, flush=True)


class StageLines:
    """Says one line for each finished stage. A stage that is entered several times in a row still gets one."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._name = ""  # of the stage whose line is held back, since it may be entered again
        self._seconds = 0.0

    def begin(self, name: str) -> None:
        """Note that a stage begins. Unless it is the one that ended last, the line of that one is said."""
        if name != self._name:
            self.flush()

    def end(self, name: str, seconds: float) -> None:
        """Note that a stage has ended after so many `seconds`, and hold its line back."""
        self._name = name
        self._seconds += seconds

    def flush(self, outcome: str = "done in") -> None:
        """Say the line that is held back, if there is one."""
        if self._name:
            self._say(f"{STAGE_WORDS.get(self._name, self._name):<24} {outcome} {format_seconds(self._seconds)}")
        self._name = ""
        self._seconds = 0.0


class Bar:
    """A context manager that counts finished items, and shows them as a bar or, without a terminal, as plain lines.

    `log` also receives the plain lines, on a terminal too. The bar of a `stage` vanishes when it is done, since the
    stage ends with a line of its own.
    """

    def __init__(
        self, label: str, total: int, log: Callable[[str], None] = lambda line: None, stage: str | None = None
    ) -> None:
        self.label = label
        self.total = total
        self.done = 0
        self._log = log
        self._stage = stage

        self._start = time.monotonic()
        self._last_line = self._start
        self._last_item = self._start
        self._longest_gap = 0.0  # in seconds, between two items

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
        if stage:
            self._task = self._display.add_task(STAGE_WORDS.get(stage, stage), total=total, detail=label)
        else:
            self._task = self._display.add_task(label, total=total, detail="")

    def __enter__(self) -> Self:
        if not self._display.disable:
            self._display.start()
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if not self._display.disable:
            self._display.stop()
        if error is None:
            self._write_line(f"in {format_seconds(time.monotonic() - self._start)}", is_shown=not self._stage)

    @property
    def rate(self) -> float:
        """The items per second, since the start."""
        return self.done / max(time.monotonic() - self._start, 1e-9)

    @property
    def seconds_left(self) -> float | None:
        """An estimate of the time left, at the rate so far.

        It is None before the first item, and once the next is overdue, since that rate then tells nothing.
        """
        if not self.done:
            return None
        left_at_last_item = (self.total - self.done) * (self._last_item - self._start) / self.done
        waited = time.monotonic() - self._last_item
        is_overdue = waited > left_at_last_item or waited > max(OVERDUE, 2 * self._longest_gap)
        if self.done < self.total and is_overdue:
            return None
        return max(0.0, left_at_last_item - waited)

    def advance(self, count: int = 1) -> None:
        """Count more finished items, and write a plain line if one is due."""
        self.done += count
        self._longest_gap = max(self._longest_gap, time.monotonic() - self._last_item)
        self._last_item = time.monotonic()
        self._display.update(self._task, completed=self.done)

        interval = FIRST_LINE if self._last_line == self._start else LINE_INTERVAL
        if time.monotonic() - self._last_line > interval:
            seconds_left = self.seconds_left
            if seconds_left:
                self._write_line(f"({self.rate:.3g}/s, {format_seconds(seconds_left)} left)")

    def _write_line(self, ending: str, *, is_shown: bool = True) -> None:
        """Log the count with this `ending`. If it `is_shown`, also say it where there is no bar."""
        self._last_line = time.monotonic()
        line = f"{self.label}: {self.done}/{self.total} {ending}"
        self._log(line)
        if self._display.disable and is_shown:
            say(f"  {line}" if self._stage else line)


class _TimeLeftColumn(progress.ProgressColumn):
    """A column with the time left, or dashes while that is not known. Rich's own would keep its last estimate."""

    def __init__(self, bar: Bar) -> None:
        super().__init__()
        self._bar = bar

    def render(self, task: progress.Task) -> Text:
        """Return the time left; or, for a finished task, the time that it took."""
        seconds = task.finished_time if task.finished else self._bar.seconds_left
        clock = "-:--:--" if seconds is None else str(timedelta(seconds=round(seconds)))
        return Text(clock, style="progress.remaining")
