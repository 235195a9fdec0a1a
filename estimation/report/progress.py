"""The progress line: redrawn in place on a terminal, and plain lines at intervals in a log file."""

import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass, field

from estimation.report.text import duration

FIRST_INTERVAL, LONGEST_INTERVAL = 2.0, 60.0  # seconds between lines in a log; the interval doubles

already_said: set[str] = set()  # so that a log does not get a warning once as it arises and again at the end


@dataclass(frozen=True)
class Progress:
    stage: str  # the phase, by the name that the progress file stores
    evaluations: int = 0
    best_loss: float | None = None
    failures: dict[str, int] = field(default_factory=dict)
    workers: int = 0
    busy: int = 0
    tasks: int = 0  # sweep cells, bootstrap draws and the like, while some are running
    tasks_done: int = 0
    seconds: float = 0.0
    seconds_left: float | None = None
    is_upper_bound: bool = True  # by what a search takes on a hard model, or else by its budget

    def __str__(self) -> str:
        parts = [f"{self.stage} ({self.tasks_done:,} of {self.tasks:,} done)" if self.tasks else self.stage]
        parts.append(f"{self.evaluations:,} evaluations")
        if self.best_loss is not None:
            parts.append(f"best loss {self.best_loss:.6g}")
        parts.append(f"{sum(self.failures.values()):,} failed")
        if self.seconds_left is not None:
            parts.append(f"{'probably under' if self.is_upper_bound else 'about'} {duration(self.seconds_left)} left")
        if self.workers:
            parts.append(f"{self.busy}/{self.workers} workers busy")
        return f"[{duration(self.seconds)}] " + " | ".join(parts)


class ProgressLine:
    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._is_drawn = False
        self._interval = FIRST_INTERVAL
        self._due = FIRST_INTERVAL

    def show(self, progress: Progress) -> None:
        if self._is_terminal:
            self._write("\r" + str(progress)[: shutil.get_terminal_size().columns - 1] + "\x1b[K")
            self._is_drawn = True
        elif progress.seconds >= self._due:
            self._write(f"{progress}\n")
            self._due, self._interval = progress.seconds + self._interval, min(2 * self._interval, LONGEST_INTERVAL)

    def say(self, text: str) -> None:
        already_said.add(text)
        self.clear()
        self._write(f"{text}\n")

    def clear(self) -> None:
        if self._is_drawn:
            self._write("\r\x1b[K")
            self._is_drawn = False

    def _write(self, text: str) -> None:
        with suppress(OSError):  # a closed pipe or a full disk under the log must not end the run
            sys.stderr.write(text)
            sys.stderr.flush()
