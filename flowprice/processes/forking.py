"""The nursery's own program: import the modules in `sys.argv`, then fork a child per request."""

import gc
import importlib
import os
import select
import signal
import socket
import sys
from typing import NoReturn

from setproctitle import setproctitle

from flowprice.processes import child

_LIFELINE = 3  # A child's descriptors are its three standard streams and this one.
_DESCRIPTOR_CEILING = 4096  # Above all of the nursery's, and quick to walk on old kernels.
_HANDLED = (signal.SIGCHLD, signal.SIGUSR1)


def main() -> NoReturn:
    setproctitle("flowprice nursery")
    requests = socket.socket(fileno=os.dup(0))
    reports = os.dup(1)
    os.dup2(2, 1)  # What a module prints on import is not a report.
    _preload(sys.argv[1:])
    wakeups = _watch_signals()
    tickets: dict[int, bytes] = {}
    try:
        while True:
            ready, _, _ = select.select([requests.fileno(), wakeups], [], [])
            if wakeups in ready:
                os.read(wakeups, 4096)
                _report_exits(tickets, reports)
                continue
            ticket, descriptors, _, _ = socket.recv_fds(requests, 32, _LIFELINE + 1)
            if not ticket:
                break
            tickets[_fork(descriptors)] = ticket
        for pid in tickets:
            os.kill(pid, signal.SIGKILL)
        for pid in tickets:
            os.waitpid(pid, 0)
    finally:
        os._exit(0)


def _preload(modules: list[str]) -> None:
    gc.disable()
    for module in modules:
        importlib.import_module(module)
    sys.stdout.flush()
    gc.freeze()  # A child's collector then leaves the shared pages alone.
    gc.enable()


def _watch_signals() -> int:
    wakeups, alarm = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
    for number in _HANDLED:
        signal.signal(number, lambda *_: None)
    return wakeups


def _report_exits(tickets: dict[int, bytes], reports: int) -> None:
    while tickets:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == 0:
            return
        if ticket := tickets.pop(pid, None):
            os.write(reports, b"%s %d\n" % (ticket, os.waitstatus_to_exitcode(status)))


def _fork(descriptors: list[int]) -> int:
    pid = os.fork()
    if pid == 0:
        _forget_nursery(descriptors)
        child.main()
    for descriptor in descriptors:
        os.close(descriptor)
    return pid


def _forget_nursery(descriptors: list[int]) -> None:
    signal.set_wakeup_fd(-1)
    for number in _HANDLED:
        signal.signal(number, signal.SIG_DFL)
    # The nursery's own descriptors fill the lowest numbers, so no source is also a target.
    for target, descriptor in enumerate(descriptors):
        os.dup2(descriptor, target)
    os.closerange(_LIFELINE + 1, _DESCRIPTOR_CEILING)
    # The standard library reseeds `random` after a fork; NumPy does not reseed itself.
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()
