"""The child's side: run the launcher's `Command`, and exchange messages with the launcher.

Messages are pickles on the pipes that began as standard input and output. The end of the input
means that the launcher is gone.
"""

import importlib
import logging
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple, NoReturn

from setproctitle import setproctitle


class Command(NamedTuple):
    """The first message. The second is the argument of `module.main`."""

    module: str
    title: str
    log_levels: dict[str, int]


class AtExit(NamedTuple):
    """Only the last of these is delivered, when the child exits. The rest never wake the loop."""

    message: object


_output: BinaryIO
_sending = threading.Lock()
_receiving = threading.Lock()
_early: list[Any] = []
_listener: Callable[[Any], object] = _early.append


def send(message: object) -> None:
    """Once this returns, the launcher gets the message even if this process is killed."""
    data = pickle.dumps(message)
    with _sending:
        _output.write(data)
        _output.flush()


def listen(callback: Callable[[Any], object]) -> None:
    """Call back with the launcher's messages in order: earlier ones now, the rest from a thread."""
    global _listener
    with _receiving:
        _listener = callback
        while _early:
            callback(_early.pop(0))


def messages_in(pipe: BinaryIO) -> Iterator[Any]:
    """Leaves out a last message that its writer's death cut short."""
    try:
        while True:
            yield pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        return


class _LogSender(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Arguments and tracebacks may not pickle, so they go as text.
        try:
            self.format(record)
            text = {"msg": record.message, "args": None, "exc_info": None}
            send(logging.makeLogRecord(vars(record) | text))
        except Exception:
            self.handleError(record)


def main() -> NoReturn:
    """Be a child from start to exit."""
    code = 1
    try:
        code = _run()
    except BaseException:
        traceback.print_exc()
    finally:
        # Skips the interpreter's slow teardown, and never returns into the fork server's loop.
        os._exit(code)


def _run() -> int:
    global _output
    messages = messages_in(os.fdopen(os.dup(0), "rb"))
    _output = os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)  # What a delay model prints is not a message.
    os.dup2(nothing, 0)
    os.dup2(nothing, 1)
    os.close(nothing)
    sys.stderr = os.fdopen(2, "w", 1, "utf-8", errors="backslashreplace", closefd=False)
    command: Command = next(messages)
    setproctitle(command.title)
    _output.write(b"\n%d\n" % os.getpid())
    _output.flush()
    for name, level in command.log_levels.items():
        logging.getLogger(name).setLevel(level)
        if "." not in name:
            logging.getLogger(name).addHandler(_LogSender())
    argument = next(messages)
    threading.Thread(target=_receive, args=(messages,), daemon=True).start()
    return int(importlib.import_module(command.module).main(argument) or 0)


def _receive(messages: Iterator[Any]) -> NoReturn:
    try:
        for message in messages:
            with _receiving:
                _listener(message)
    except Exception:
        traceback.print_exc()
    os._exit(1)
