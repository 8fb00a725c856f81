"""A child that does as its arguments and its launcher say."""

import contextlib
import json
import os
import queue
import random
import signal
import sys

from flowprice.processes import child


def main(argv):
    match argv:
        case ["exit", code]:
            print("first é\n" + "x" * 300_000)
            print("noise\n" * 5000 + "last words", file=sys.stderr)
            return int(code)
        case ["raise"]:
            raise KeyError("oops")
        case ["describe"]:
            print(json.dumps(describe()))
            return 0
        case ["stubborn"]:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        case ["polite"]:
            signal.signal(signal.SIGTERM, say_goodbye)
    lines = queue.SimpleQueue()
    child.listen(lines.put)
    print("listening")
    while (line := next_line(lines)) != "quit":
        print(line)
    return 0


def say_goodbye(*_):
    os.write(1, b"goodbye\n")  # The signal may interrupt a print, which is not reentrant.
    os._exit(0)


def next_line(lines):
    # A signal may land on the listening thread, and its handler then waits for this one to wake.
    while True:
        with contextlib.suppress(queue.Empty):
            return lines.get(timeout=0.05)


def describe():
    numpy_random = sys.modules.get("numpy.random")
    return {
        "env": dict(os.environ),
        "draws": [random.random(), numpy_random.random() if numpy_random else None],
        "session": os.getsid(0),
        "descriptors": sum(map(is_open, range(256))),
    }


def is_open(descriptor):
    try:
        os.fstat(descriptor)
    except OSError:
        return False
    return True
