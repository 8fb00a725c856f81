"""Pipes served by threads, since a selector loop on Windows cannot watch them."""

import asyncio
import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable

_TAIL_BYTES = 8192
_MAX_WAITING_LINES = 256


def in_thread(work: Callable[[], None]) -> None:
    threading.Thread(target=work, name="flowprice-process", daemon=True).start()


def post(loop: asyncio.AbstractEventLoop, callback: Callable[[], None]) -> bool:
    """Run `callback` on the loop, from any thread. False if the loop has closed."""
    try:
        loop.call_soon_threadsafe(callback)
    except RuntimeError:
        return False
    return True


def read_lines(descriptor: int, on_line: Callable[[str], None], on_end: Callable[[], None]) -> None:
    """Pass each whole line to the running loop. A writer that outruns the loop is made to wait."""
    loop = asyncio.get_running_loop()
    room = threading.Semaphore(_MAX_WAITING_LINES)

    def deliver(line: bytes) -> None:
        room.release()
        on_line(line.decode(errors="replace").removesuffix("\n"))

    def read() -> None:
        with os.fdopen(descriptor, "rb") as pipe:
            for line in pipe:
                if not line.endswith(b"\n"):  # The writer was killed in mid-line.
                    break
                while not (room.acquire(timeout=1) or loop.is_closed()):
                    pass
                if not post(loop, functools.partial(deliver, line)):
                    return
        post(loop, on_end)

    in_thread(read)


def read_tail(descriptor: int, on_end: Callable[[str], None]) -> None:
    """Pass the last of what the pipe carried to the running loop, once it closes."""
    loop = asyncio.get_running_loop()

    def read() -> None:
        tail = b""
        with os.fdopen(descriptor, "rb", buffering=0) as pipe:
            while chunk := pipe.read(_TAIL_BYTES):
                tail = (tail + chunk)[-_TAIL_BYTES:]
        post(loop, lambda: on_end(tail.decode(errors="replace").strip()))

    in_thread(read)


class LineWriter:
    """Writes lines in order without ever blocking the caller."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        in_thread(self._write)

    def send(self, line: str) -> None:
        self._lines.put(line.encode() + b"\n")

    def close(self) -> None:
        self._lines.put(b"")

    def _write(self) -> None:
        with contextlib.suppress(OSError), os.fdopen(self._descriptor, "wb") as pipe:
            while line := self._lines.get():
                pipe.write(line)
                pipe.flush()
