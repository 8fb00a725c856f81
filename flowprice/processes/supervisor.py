"""Named child processes that never outlive their launcher."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Self

from flowprice.errors import InputError
from flowprice.processes.nursery import Nursery
from flowprice.processes.process import Backlog, Order, Process

CAN_FORK = sys.platform == "linux"  # macOS's system libraries are not safe across a fork.
GRACE_SECONDS = 2.0
_REAP_SECONDS = 5.0
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # On Windows, SIGTERM cannot be caught.


class Supervisor:
    """An async context manager that runs `module.main(argv)` in child processes.

    `on_line(name, line)` gets each line of a child's standard output, and then
    `on_exit(name, code, stderr)` its exit code (minus the signal that killed it; None if unknown)
    and the tail of its standard error. Both run on the loop. Leaving the block ends every child,
    and those exits are not reported. Signals and lines for a name that is not running are ignored.
    """

    def __init__(
        self,
        *,
        preload: Sequence[str],
        on_line: Callable[[str, str], None],
        on_exit: Callable[[str, int | None, str], None],
    ) -> None:
        self._preload = tuple(preload)
        self._on_line = on_line
        self._on_exit = on_exit
        self._children: dict[str, Process] = {}
        self._nursery: Nursery | None = None
        self._is_open = False
        self._all_ended = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._is_open = True
        self._living_nursery()
        return self

    async def __aexit__(self, *_exception: object) -> None:
        self._is_open = False
        try:
            await self._ask_to_end()
        finally:
            self._force_to_end()  # It does not await, so a second Ctrl-C cannot cancel it.

    def start(
        self,
        name: str,
        module: str,
        argv: Sequence[str],
        *,
        env: Mapping[str, str] = {},
        title: str,
        fresh: bool = False,
    ) -> None:
        """Start a child without waiting for it. `fresh` gives it an interpreter of its own."""
        if not self._is_open:
            raise RuntimeError("children can be started only inside the supervisor's block")
        if name in self._children:
            raise RuntimeError(f"{name} is already running")
        shown = "".join(letter if letter.isprintable() else "?" for letter in title)
        order = Order(module, list(argv), dict(env), shown)
        self._launch(name, order, None if fresh else self._living_nursery())

    def send(self, name: str, line: str) -> None:
        """Queue a line for the callback that the child gives to `child.listen`."""
        if "\n" in line:
            raise ValueError("a line cannot contain a line break")
        if process := self._children.get(name):
            process.send(line)

    def kill(self, name: str) -> None:
        self._signal(name, _KILL)

    def pause(self, name: str) -> None:
        self._signal(name, _job_control_signal("SIGSTOP"))

    def resume(self, name: str) -> None:
        self._signal(name, _job_control_signal("SIGCONT"))

    def pid(self, name: str) -> int | None:
        """None if the child is not running, or is yet to be forked."""
        process = self._children.get(name)
        return process.pid if process else None

    def running(self, name: str) -> bool:
        """True from `start` until just before `on_exit`."""
        return name in self._children

    def _signal(self, name: str, number: int) -> None:
        if process := self._children.get(name):
            process.signal(number)

    def _living_nursery(self) -> Nursery | None:
        if CAN_FORK and not (self._nursery and self._nursery.is_alive):
            self._nursery = Nursery(self._preload)
        return self._nursery

    def _launch(self, name: str, order: Order, nursery: Nursery | None) -> None:
        self._children[name] = Process(
            order, nursery, lambda line: self._on_line(name, line), lambda: self._end(name, order)
        )

    def _end(self, name: str, order: Order) -> None:
        process = self._children.pop(name)
        if not self._is_open:
            if not self._children:
                self._all_ended.set()
        elif process.pid is None and process.code is None:
            # The nursery died with the request in hand, so this child never ran.
            self._launch_again(name, order, process.backlog)
        else:
            self._on_exit(name, process.code, process.stderr)

    def _launch_again(self, name: str, order: Order, backlog: Backlog) -> None:
        try:
            self._launch(name, order, nursery=None)
        except OSError as error:
            self._on_exit(name, None, f"could not be started: {error}")
        for line in backlog.lines:
            self.send(name, line)
        for number in backlog.signals:
            self._signal(name, number)

    async def _ask_to_end(self) -> None:
        for process in self._children.values():
            process.signal(signal.SIGTERM)
            if hasattr(signal, "SIGCONT"):
                process.signal(signal.SIGCONT)
        if any(process.pid is not None for process in self._children.values()):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(GRACE_SECONDS):
                    await self._all_ended.wait()

    def _force_to_end(self) -> None:
        self._on_line = lambda _name, _line: None
        for process in self._children.values():
            process.signal(_KILL)
            process.release()
        if self._nursery is not None:
            self._nursery.close(_REAP_SECONDS)
        for process in self._children.values():
            process.reap(_REAP_SECONDS)


def _job_control_signal(name: str) -> int:
    if not hasattr(signal, name):
        raise InputError(
            f"this platform cannot pause a process (it has no {name}); "
            "use --transport sim for fault plans with pauses"
        )
    return int(getattr(signal, name))
