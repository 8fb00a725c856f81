"""Named child processes that never outlive their launcher."""

import asyncio
import contextlib
import logging
import signal
import subprocess
from collections.abc import Callable, Sequence
from typing import Any, Self

from flowprice.cluster.processes.child import Command
from flowprice.cluster.processes.fork_server import CAN_FORK, ForkServer, take_spare
from flowprice.cluster.processes.process import Process
from flowprice.errors import InputError, option

FILES_PER_CHILD = 3  # Our ends of its standard streams.
GRACE_SECONDS = 2.0
_REAP_SECONDS = 5.0
_LOGGERS = ("flowprice", "flowprice_agents", "flowprice_broker")
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # On Windows, SIGTERM cannot be caught.


class Supervisor:
    """An async context manager that runs `module.main(argument)` in child processes.

    `on_message(name, message)` gets what a child passes to `child.send`, and then
    `on_exit(name, code, stderr)` its exit code (minus the signal that killed it; None if unknown)
    and the tail of its standard error. Both run on the loop. A child's log records go to this
    process's loggers, at the levels that those had when it started. Leaving the block ends every
    child, and those exits are not reported. Nothing is sent to a name that is not running.
    """

    def __init__(
        self,
        *,
        preload: Sequence[str],
        on_message: Callable[[str, Any], None],
        on_exit: Callable[[str, int | None, str], None],
    ) -> None:
        self._preload = tuple(preload)
        self._on_message = on_message
        self._on_exit = on_exit
        self._children: dict[str, Process] = {}
        self._fork_servers: list[ForkServer] = []
        self._is_open = False
        self._all_ended = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._is_open = True
        self._living_fork_server()
        return self

    async def __aexit__(self, *_exception: object) -> None:
        self._is_open = False
        try:
            await self._ask_to_end()
        finally:
            self._force_to_end()  # It does not await, so a second Ctrl-C cannot cancel it.

    def start(
        self, name: str, module: str, argument: object, *, title: str, fresh: bool = False
    ) -> None:
        """Start a child without waiting for it. One that is `fresh` has none of `preload`."""
        if not self._is_open:
            raise RuntimeError("children can be started only inside the supervisor's block")
        if name in self._children:
            raise RuntimeError(f"{name} is already running")
        shown = "".join(letter if letter.isprintable() else "?" for letter in title)
        if fresh and (spare := take_spare(module)):
            self._fork_servers.insert(0, spare)
            self._launch(name, shown, spare)
        else:
            self._launch(name, shown, None if fresh else self._living_fork_server())
        self.send(name, Command(module, shown, _log_levels()))
        self.send(name, argument)

    def send(self, name: str, message: object) -> None:
        """Queue a message for the callback that the child gives to `child.listen`."""
        if process := self._children.get(name):
            process.send(message)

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

    def _living_fork_server(self) -> ForkServer | None:
        servers = self._fork_servers  # A dead one stays here, since its children may live on.
        if CAN_FORK and not (servers and servers[-1].interpreter.poll() is None):
            spare = take_spare(self._preload[0]) if self._preload else None
            servers.append(spare or ForkServer(self._preload))
        return servers[-1] if servers else None

    def _launch(self, name: str, title: str, fork_server: ForkServer | None) -> None:
        self._children[name] = Process(
            title,
            fork_server,
            lambda message: self._receive(name, message),
            lambda code, stderr: self._end(name, title, code, stderr),
        )

    def _receive(self, name: str, message: object) -> None:
        if not isinstance(message, logging.LogRecord):
            self._on_message(name, message)
        elif (logger := logging.getLogger(message.name)).isEnabledFor(message.levelno):
            logger.handle(message)

    def _end(self, name: str, title: str, code: int | None, stderr: str) -> None:
        process = self._children.pop(name)
        process.close()
        if not self._is_open:
            if not self._children:
                self._all_ended.set()
        elif process.pid is None and code is None:  # The fork server never started it.
            try:
                self._launch(name, title, fork_server=None)
            except OSError as error:
                self._on_exit(name, None, f"could not be started: {error}")
                return
            for message in process.early_messages:
                self.send(name, message)
            for number in process.early_signals:
                self._signal(name, number)
        else:
            self._on_exit(name, code, stderr)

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
        self._on_message = lambda _name, _message: None
        for process in self._children.values():
            process.signal(_KILL)
            process.close()
        for server in self._fork_servers:
            server.close(_REAP_SECONDS)
        for process in self._children.values():
            if process.interpreter:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.interpreter.wait(_REAP_SECONDS)


def _log_levels() -> dict[str, int]:
    """Of our loggers, and of those below them that have a level of their own."""
    levels = {name: logging.getLogger(name).getEffectiveLevel() for name in _LOGGERS}
    for name, logger in logging.root.manager.loggerDict.copy().items():
        if name.partition(".")[0] in _LOGGERS and (level := getattr(logger, "level", 0)):
            levels[name] = level
    # A root logger at NOTSET passes everything, but in the child that would mean "ask the root".
    return {name: max(level, 1) for name, level in levels.items()}


def _job_control_signal(name: str) -> int:
    if not hasattr(signal, name):
        raise InputError(
            f"this platform cannot pause a process (it has no {name}); "
            f"use {option('transport', 'sim')} for fault plans with pauses"
        )
    return int(getattr(signal, name))
