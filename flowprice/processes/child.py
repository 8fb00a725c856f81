"""The child's side: run the module that the launcher names, and hear what it sends.

Standard input carries one line of JSON that says what to run, then the launcher's lines. Its end
means that the launcher is gone.
"""

import importlib
import json
import os
import sys
import threading
import traceback
from collections.abc import Callable
from typing import BinaryIO, NoReturn, TextIO

from setproctitle import setproctitle

_ORPHANED = 1


class _Inbox:
    """Keeps the launcher's lines until someone listens."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._kept: list[str] = []
        self._callback: Callable[[str], None] = self._kept.append

    def listen(self, callback: Callable[[str], None]) -> None:
        with self._lock:
            self._callback = callback
            while self._kept:
                callback(self._kept.pop(0))

    def fill(self, commands: BinaryIO) -> NoReturn:
        for line in commands:
            try:
                with self._lock:
                    self._callback(line.decode().removesuffix("\n"))
            except Exception:  # This thread must live on to notice the launcher's end.
                traceback.print_exc()
        os._exit(_ORPHANED)


_inbox = _Inbox()


def listen(callback: Callable[[str], None]) -> None:
    """Call `callback` with each line from `Supervisor.send`, in order, from another thread.

    Lines that came earlier are passed before this returns.
    """
    _inbox.listen(callback)


def main() -> NoReturn:
    """Be a child from start to exit."""
    code = 1
    try:
        code = _exit_code_of(_run)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        # Skips the interpreter's slow teardown, and never returns into the nursery's loop.
        os._exit(code)


def _run() -> int:
    commands = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123 (pathlib is slow to import)
        os.dup2(nothing.fileno(), 0)
    sys.stdout = _line_writer(1)
    sys.stderr = _line_writer(2)
    order = json.loads(commands.readline())
    setproctitle(order["title"])
    print(os.getpid())
    os.environ.update(order["env"])
    sys.argv = [order["module"], *order["argv"]]
    threading.Thread(target=_inbox.fill, args=(commands,), daemon=True).start()
    return int(importlib.import_module(order["module"]).main(order["argv"]) or 0)


def _line_writer(descriptor: int) -> TextIO:
    return os.fdopen(
        descriptor, "w", 1, "utf-8", errors="backslashreplace", newline="\n", closefd=False
    )


def _exit_code_of(run: Callable[[], int]) -> int:
    try:
        return run()
    except SystemExit as request:
        if request.code is None or isinstance(request.code, int):
            return request.code or 0
        print(request.code, file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    except BaseException:
        traceback.print_exc()
    return 1
