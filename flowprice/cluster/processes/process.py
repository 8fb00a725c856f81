"""The launcher's handle on one child process, forked or fresh.

Threads serve its pipes, since a selector loop on Windows cannot watch them.
"""

import asyncio
import contextlib
import os
import pickle
import queue
import threading
from collections.abc import Callable
from typing import Any

from flowprice.cluster.processes import child
from flowprice.cluster.processes.fork_server import ForkServer
from flowprice.cluster.processes.interpreter import Interpreter

_TAIL_BYTES = 8192
_MAX_WAITING_MESSAGES = 256


class Process:
    """`on_end(code, stderr)` is called after the last `on_message`. Both run on the loop."""

    def __init__(
        self,
        title: str,
        fork_server: ForkServer | None,
        on_message: Callable[[Any], None],
        on_end: Callable[[int | None, str], None],
    ) -> None:
        self.pid: int | None = None
        self.interpreter: Interpreter | None = None
        # What was sent before the child gave its pid.
        self.early_messages: list[object] = []
        self.early_signals: list[int] = []
        self._on_message, self._on_end = on_message, on_end
        self._loop = asyncio.get_running_loop()
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._has_exited = False
        self._stderr = b""
        with contextlib.ExitStack() as on_failure, contextlib.ExitStack() as theirs:
            stdin, to_stdin = _pipe(theirs, on_failure)
            from_stdout, stdout = _pipe(on_failure, theirs)
            from_stderr, stderr = _pipe(on_failure, theirs)
            if fork_server:
                wait = fork_server.fork([stdin, stdout, stderr])
            else:
                self.interpreter = Interpreter(child.__name__, [title], [stdin, stdout, stderr])
                self.pid, wait = self.interpreter.pid, self.interpreter.wait
            on_failure.pop_all()
        _in_thread(self._write, to_stdin)
        _in_thread(self._read, from_stdout, _in_thread(self._read_stderr, from_stderr), wait)

    def send(self, message: object) -> None:
        self._outbox.put(pickle.dumps(message))
        if self.pid is None:
            self.early_messages.append(message)

    def signal(self, number: int) -> None:
        if self.interpreter:
            self.interpreter.send_signal(number)
        elif self.pid is None:
            self.early_signals.append(number)
        elif not self._has_exited:  # Else the pid may be another's.
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def close(self) -> None:
        """Close the pipes to the child, which ends it if it still runs."""
        self._outbox.put(b"")
        if self.interpreter:
            self.interpreter.kill_group()

    def _identify(self, pid: int) -> None:
        self.pid = self.pid or pid
        self.early_messages.clear()
        while self.early_signals:
            self.signal(self.early_signals.pop(0))

    def _write(self, descriptor: int) -> None:
        with contextlib.suppress(OSError), os.fdopen(descriptor, "wb") as pipe:
            while pipe.write(self._outbox.get()):
                pipe.flush()

    def _read_stderr(self, descriptor: int) -> None:
        with os.fdopen(descriptor, "rb", buffering=0) as pipe:
            while chunk := pipe.read(_TAIL_BYTES):
                self._stderr = (self._stderr + chunk)[-_TAIL_BYTES:]

    def _read(
        self, descriptor: int, stderr: threading.Thread, wait: Callable[[], int | None]
    ) -> None:
        room = threading.Semaphore(_MAX_WAITING_MESSAGES)  # A child that outruns the loop waits.

        def deliver(message: object) -> None:
            room.release()
            self._on_message(message)

        at_exit = None
        with os.fdopen(descriptor, "rb") as pipe:
            # The child starts with its pid. A site hook may have printed before that.
            if pid := next((line for line in pipe if line.strip().isdigit()), None):
                self._post(self._identify, int(pid))
            for message in child.messages_in(pipe):
                if isinstance(message, child.AtExit):
                    at_exit = message
                    continue
                while not (room.acquire(timeout=1) or self._loop.is_closed()):
                    pass
                self._post(deliver, message)
        self._has_exited = True
        if at_exit:
            self._post(self._on_message, at_exit.message)
        code = wait()
        stderr.join()
        self._post(self._on_end, code, self._stderr.decode(errors="replace").strip())

    def _post(self, callback: Callable[..., None], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(callback, *arguments)


def _in_thread(work: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, name="flowprice-process", daemon=True)
    thread.start()
    return thread


def _pipe(reader: contextlib.ExitStack, writer: contextlib.ExitStack) -> tuple[int, int]:
    """A pipe whose ends are closed by the two stacks."""
    read_end, write_end = os.pipe()
    reader.callback(os.close, read_end)
    writer.callback(os.close, write_end)
    return read_end, write_end
