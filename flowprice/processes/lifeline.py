"""A pipe whose closing makes Linux kill a process, even a stopped one.

The parent-death signal would not do: it follows the nursery, which children must outlive, and it
fires when the thread that started the process ends.
"""

import contextlib
import os
import signal
import sys


class Lifeline:
    """The process inherits `inherited`; it dies when the launcher does. Does nothing off Linux."""

    def __init__(self) -> None:
        self._ends = list(os.pipe()) if sys.platform == "linux" else []
        self.inherited = self._ends[:1]

    def tie_to(self, pid: int) -> None:
        if sys.platform == "linux" and self._ends:
            import fcntl

            # Nothing is ever written, so the only "input is ready" event is the pipe's end.
            with contextlib.suppress(OSError):  # The process may have ended already.
                fcntl.fcntl(self._ends[0], fcntl.F_SETOWN, pid)
                fcntl.fcntl(self._ends[0], fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(self._ends[0], fcntl.F_SETFL, os.O_ASYNC)

    def cut(self) -> None:
        while self._ends:
            os.close(self._ends.pop())
