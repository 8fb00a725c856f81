"""Many independent runs: spread over the cores, in order, behind a progress bar."""

import argparse
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

Task = TypeVar("Task")
Answer = TypeVar("Answer")

MAX_JOBS = 256
_QUEUED_PER_JOB = 16
_LOG_SECONDS = 5.0


def add_batch_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=whole_number(1, MAX_JOBS),
        default=min(_cores(), MAX_JOBS),
        metavar="N",
        help="simulated runs at a time (default: one for each core)",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def whole_number(least: int, most: int) -> Callable[[str], int]:
    """An argparse type."""

    def parse(text: str) -> int:
        digits = text.strip().replace("_", "")
        if not (digits.isdecimal() and len(digits) < 30 and least <= int(digits) <= most):
            raise argparse.ArgumentTypeError(
                f"expected a whole number from {least} to {most:,}, not {text!r}"
            )
        return int(digits)

    return parse


def answers(
    work: Callable[[Task], Answer], tasks: Iterable[Task], jobs: int
) -> Generator[Answer, None, None]:
    """Like ``map``. Closing the generator ends the processes at once."""
    if jobs == 1:
        yield from map(work, tasks)
        return
    context = multiprocessing.get_context("spawn")
    others = set(context.active_children())
    waiting = iter(tasks)
    with ProcessPoolExecutor(jobs, context, initializer=_follow_parent) as pool:
        try:
            queue: deque[Future[Answer]] = deque()
            queue.extend(pool.submit(work, t) for t in islice(waiting, _QUEUED_PER_JOB * jobs))
            while queue:
                yield queue.popleft().result()
                queue.extend(pool.submit(work, task) for task in islice(waiting, 1))
        finally:
            for process in set(context.active_children()) - others:
                process.kill()


@contextmanager
def progress_bar(label: str, total: int, *, quiet: bool) -> Iterator[Callable[[], None]]:
    """Gives a function that counts one run: on a terminal in a bar, and in a log now and then."""
    if quiet or not sys.stderr.isatty():
        yield (lambda: None) if quiet else _logger(label, total)
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


def _logger(label: str, total: int) -> Callable[[], None]:
    done, logged_at = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, logged_at
        done += 1
        if done == total or time.monotonic() - logged_at >= _LOG_SECONDS:
            logged_at = time.monotonic()
            print(f"{label}: {done:,} of {total:,} runs", file=sys.stderr, flush=True)

    return advance


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
