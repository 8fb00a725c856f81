"""An interpreter that imports once and forks a child for each request. Linux only.

A request is a ticket number, with the child's standard streams. When the child ends, the answer is
the ticket and the exit code.
"""

import array
import contextlib
import gc
import importlib
import itertools
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import NoReturn

from setproctitle import setproctitle

from flowprice.cluster.processes import child
from flowprice.cluster.processes.interpreter import Interpreter

CAN_FORK = sys.platform == "linux"  # macOS's system libraries are not safe across a fork.
_MESSAGE_BYTES = 64


class ForkServer:
    """The launcher's side."""

    def __init__(self, preload: Sequence[str]) -> None:
        self._requests, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            streams = [theirs.fileno(), subprocess.DEVNULL, subprocess.DEVNULL]
            self.interpreter = Interpreter(__name__, preload, streams)
        self._tickets = itertools.count()
        self._exits: dict[int, Future[int | None]] = {}
        self._reader = threading.Thread(target=self._read, name="flowprice-forks", daemon=True)
        self._reader.start()

    def fork(self, streams: Sequence[int]) -> Callable[[], int | None]:
        """Ask for a child. The function waits for its exit code, or None if the server is gone."""
        ticket = next(self._tickets)
        code = self._exits[ticket] = Future()
        rights = (socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", streams))
        try:
            # Not socket.send_fds, which ignores its flags.
            self._requests.sendmsg([b"%d" % ticket], [rights], socket.MSG_DONTWAIT)
        except OSError:
            return lambda: None  # The pipes just close, as at the server's death.
        return code.result

    def close(self, seconds: float) -> None:
        """Block while the server kills and reaps its remaining children, and exits."""
        with self._requests:
            self._requests.shutdown(socket.SHUT_RDWR)
            self._reader.join()
        self.interpreter.send_signal(signal.SIGUSR1)  # Fatal only while it is still importing.
        self.interpreter.send_signal(signal.SIGCONT)
        deadline = threading.Timer(seconds, self.interpreter.kill)
        deadline.start()
        try:
            self.interpreter.wait()  # A timeout here would poll, and add to every run's time.
        finally:
            deadline.cancel()
            self.interpreter.kill_group()

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            while answer := self._requests.recv(_MESSAGE_BYTES):
                ticket, code = map(int, answer.split())
                self._exits.pop(ticket).set_result(code)
        for unanswered in list(self._exits.values()):
            unanswered.set_result(None)


_spares: dict[str, ForkServer] = {}


@contextlib.contextmanager
def spares(preloads: Sequence[Sequence[str]]) -> Iterator[None]:
    """Start servers ahead of their need, and end those that no one has taken."""
    try:
        with contextlib.suppress(OSError):  # Whoever needs one tries again, and reports it.
            for preload in preloads if CAN_FORK else ():
                _spares[preload[0]] = ForkServer(preload)
        yield
    finally:
        while _spares:
            _spares.popitem()[1].close(0)


def take_spare(module: str) -> ForkServer | None:
    """The one whose imports begin with this module."""
    return _spares.pop(module, None)


def main() -> NoReturn:
    """The server's side. `sys.argv` names the modules to import."""
    setproctitle("flowprice fork server")
    gc.disable()
    for module in sys.argv[1:]:
        importlib.import_module(module)
    gc.freeze()  # A child's collector then leaves the shared pages alone.
    gc.enable()
    requests = socket.socket(fileno=0)
    wakeups, alarm = os.pipe2(os.O_NONBLOCK)
    signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
    _handle_signals(lambda *_: None)
    tickets: dict[int, bytes] = {}
    with contextlib.suppress(ConnectionError):
        while True:
            if wakeups in select.select([0, wakeups], [], [])[0]:
                os.read(wakeups, 4096)
                _report_exits(requests, tickets)
                continue
            ticket, streams, _, _ = socket.recv_fds(requests, _MESSAGE_BYTES, 3)
            if not streams:
                break
            if (pid := os.fork()) == 0:
                _become_child(streams, [wakeups, alarm, *streams])
            tickets[pid] = ticket
            for descriptor in streams:
                os.close(descriptor)
    for pid in tickets:
        os.kill(pid, signal.SIGKILL)
    for pid in tickets:
        os.waitpid(pid, 0)
    os._exit(0)


def _handle_signals(handler: Callable[..., None] | signal.Handlers) -> None:
    for number in (signal.SIGCHLD, signal.SIGUSR1):
        signal.signal(number, handler)


def _report_exits(requests: socket.socket, tickets: dict[int, bytes]) -> None:
    while tickets and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        if ticket := tickets.pop(ended[0], None):
            requests.send(b"%b %d" % (ticket, os.waitstatus_to_exitcode(ended[1])))


def _become_child(streams: list[int], unwanted: list[int]) -> NoReturn:
    signal.set_wakeup_fd(-1)
    _handle_signals(signal.SIG_DFL)
    for target, descriptor in enumerate(streams):
        os.dup2(descriptor, target)
    for descriptor in unwanted:
        os.close(descriptor)
    # The standard library reseeds `random` after a fork; NumPy does not reseed itself.
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()
    child.main()
