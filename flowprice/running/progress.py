"""A run's progress on standard error: one changing line on a terminal, and plain lines in a log."""

import shutil
import sys
import time

from flowprice.display import printable
from flowprice.result import Event, Snapshot

_REDRAW_SECONDS = 0.05
_LOG_SECONDS = 1.0
_ROUNDS_ALL_LOGGED, _LOGGED_EVERY = 20, 10


class ProgressLine:
    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._shown_at = -_LOG_SECONDS
        self._width = 0

    def __call__(self, news: Snapshot | Event) -> None:
        if isinstance(news, Event):
            self.clear()
            self._write(f"round {news.round:>3}  {news.action} {printable(news.target)}\n")
        elif self._is_due(news.round):
            self._shown_at = time.monotonic()
            self._show(describe(news))

    def clear(self) -> None:
        if self._width:
            self._write(f"\r{' ' * self._width}\r")
            self._width = 0

    def _is_due(self, number: int) -> bool:
        waited = time.monotonic() - self._shown_at
        if self._is_terminal:
            return waited >= _REDRAW_SECONDS
        is_milestone = number % _LOGGED_EVERY == 0 and number <= _LOGGED_EVERY**2
        return number <= _ROUNDS_ALL_LOGGED or is_milestone or waited >= _LOG_SECONDS

    def _show(self, line: str) -> None:
        if self._is_terminal:
            line = line[: shutil.get_terminal_size().columns - 1].ljust(self._width)
            self._width = len(line)
        self._write(f"\r{line}" if self._is_terminal else f"{line}\n")

    def _write(self, text: str) -> None:
        try:
            print(text, end="", file=sys.stderr, flush=True)
        except OSError:  # Losing the progress is no reason to lose the run.
            self._is_terminal = False


def describe(snapshot: Snapshot) -> str:
    objective = "-" if snapshot.objective is None else f"{snapshot.objective:.10g}"
    gap = "-" if snapshot.gap is None else f"{snapshot.gap:.1e}"
    return (
        f"round {snapshot.round:>3}  objective {objective:<12}  gap {gap:<7}  "
        f"busiest node {max(snapshot.utilization.values()):5.1%}  {snapshot.time:.2f} s"
    )
