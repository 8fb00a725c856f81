"""The launcher's handle on one child process, forked or fresh."""

import asyncio
import contextlib
import dataclasses
import json
import os
import subprocess
from collections.abc import Callable, Mapping, Sequence

from flowprice.processes.interpreter import start_interpreter
from flowprice.processes.lifeline import Lifeline
from flowprice.processes.nursery import Nursery
from flowprice.processes.pipes import LineWriter, in_thread, post, read_lines, read_tail


@dataclasses.dataclass(frozen=True)
class Order:
    """What a child is to run."""

    module: str
    argv: Sequence[str]
    env: Mapping[str, str]
    title: str


@dataclasses.dataclass
class Backlog:
    """Lines and signals for a child that has not yet said who it is."""

    lines: list[str] = dataclasses.field(default_factory=list)
    signals: list[int] = dataclasses.field(default_factory=list)


class Process:
    """`on_end` is called once the exit status is in and all output has been delivered."""

    def __init__(
        self,
        order: Order,
        nursery: Nursery | None,
        on_line: Callable[[str], None],
        on_end: Callable[[], None],
    ) -> None:
        self.pid: int | None = None
        self.code: int | None = None
        self.stderr = ""
        self.backlog = Backlog()
        self._on_line = on_line
        self._on_end = on_end
        self._awaited = {"status", "stdout", "stderr"}
        self._has_greeted = False
        self._popen: subprocess.Popen[bytes] | None = None
        with contextlib.ExitStack() as on_failure, contextlib.ExitStack() as theirs:
            self._lifeline = Lifeline()
            on_failure.callback(self._lifeline.cut)
            stdin, to_stdin = _pipe(theirs, on_failure)
            from_stdout, stdout = _pipe(on_failure, theirs)
            from_stderr, stderr = _pipe(on_failure, theirs)
            self._launch(order, nursery, [stdin, stdout, stderr])
            on_failure.pop_all()
        self._stdin = LineWriter(to_stdin)
        self._stdin.send(json.dumps(dataclasses.asdict(order)))
        read_lines(from_stdout, self._hear, lambda: self._settle("stdout"))
        read_tail(from_stderr, self._keep_stderr)

    def send(self, line: str) -> None:
        self._stdin.send(line)
        if self.pid is None:
            self.backlog.lines.append(line)

    def signal(self, number: int) -> None:
        if self._popen is not None:
            self._popen.send_signal(number)
        elif self.pid is None:
            self.backlog.signals.append(number)
        elif "stderr" in self._awaited and self.code is None:  # Else the pid may be another's.
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def release(self) -> None:
        """Close the pipes to the child, which ends it if it still runs."""
        self._stdin.close()
        self._lifeline.cut()

    def reap(self, seconds: float) -> None:
        """Block until a fresh interpreter is gone. The nursery reaps the forked ones."""
        if self._popen is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._popen.wait(seconds)

    def _launch(self, order: Order, nursery: Nursery | None, streams: list[int]) -> None:
        inherited = self._lifeline.inherited
        if nursery is not None and nursery.fork([*streams, *inherited], self._keep_code):
            return
        self._popen = popen = start_interpreter(
            "flowprice.processes.child",
            [order.title],
            streams=streams,
            inherit=inherited,
            env=order.env,
        )
        self._identify(popen.pid)
        loop = asyncio.get_running_loop()

        def wait() -> None:
            code = popen.wait()
            post(loop, lambda: self._keep_code(code))

        in_thread(wait)

    def _identify(self, pid: int) -> None:
        self.pid = pid
        self._lifeline.tie_to(pid)
        backlog, self.backlog = self.backlog, Backlog()
        for number in backlog.signals:
            self.signal(number)

    def _hear(self, line: str) -> None:
        if self._has_greeted:
            self._on_line(line)
        elif line.isdecimal():  # The child's pid. Anything before it is a site hook's chatter.
            self._has_greeted = True
            if self.pid is None:
                self._identify(int(line))

    def _keep_code(self, code: int | None) -> None:
        self.code = code
        self._settle("status")

    def _keep_stderr(self, tail: str) -> None:
        self.stderr = tail
        self._settle("stderr")

    def _settle(self, part: str) -> None:
        self._awaited.remove(part)
        if not self._awaited:
            self.release()
            self._on_end()


def _pipe(reader: contextlib.ExitStack, writer: contextlib.ExitStack) -> tuple[int, int]:
    """A pipe whose ends are closed by the two stacks."""
    read_end, write_end = os.pipe()
    reader.callback(os.close, read_end)
    writer.callback(os.close, write_end)
    return read_end, write_end
