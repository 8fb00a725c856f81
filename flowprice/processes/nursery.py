"""The launcher's handle on the nursery: a clean interpreter that imports once and forks often."""

import itertools
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Sequence

from flowprice.processes.interpreter import start_interpreter
from flowprice.processes.lifeline import Lifeline
from flowprice.processes.pipes import read_lines


class Nursery:
    """Linux only. Requests go over a socket, and exit codes come back on standard output."""

    def __init__(self, preload: Sequence[str]) -> None:
        self.is_alive = True
        self._tickets = itertools.count()
        self._waiting: dict[int, Callable[[int | None], None]] = {}
        self._lifeline = Lifeline()
        self._requests, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._requests.setblocking(False)
        reports, stdout = os.pipe()
        with theirs, os.fdopen(stdout, "wb"):
            self._popen = start_interpreter(
                "flowprice.processes.forking",
                preload,
                streams=[theirs.fileno(), stdout, subprocess.DEVNULL],
                inherit=self._lifeline.inherited,
            )
        self._lifeline.tie_to(self._popen.pid)
        read_lines(reports, self._hear, self._mourn)

    def fork(self, descriptors: Sequence[int], on_exit: Callable[[int | None], None]) -> bool:
        """Ask for a child with these standard streams and lifeline. False if it cannot be asked.

        `on_exit` gets the child's exit code, or None as soon as the nursery can no longer tell.
        """
        ticket = next(self._tickets)
        try:
            socket.send_fds(self._requests, [b"%d" % ticket], descriptors)
        except OSError:
            return False
        self._waiting[ticket] = on_exit
        return True

    def close(self, seconds: float) -> None:
        """Block while the nursery kills and reaps its remaining children, and exits."""
        self.is_alive = False
        self._requests.close()
        self._popen.send_signal(signal.SIGUSR1)  # Fatal only while it is still importing.
        self._popen.send_signal(signal.SIGCONT)
        deadline = threading.Timer(seconds, self._popen.kill)
        deadline.start()
        try:
            self._popen.wait()  # Without a timeout, which would poll and add to every run's time.
        finally:
            deadline.cancel()
            self._lifeline.cut()

    def _hear(self, line: str) -> None:
        ticket, code = map(int, line.split())
        self._waiting.pop(ticket)(code)

    def _mourn(self) -> None:
        if self.is_alive:
            self.close(seconds=0)
        while self._waiting:
            self._waiting.popitem()[1](None)
