"""Errors that are the user's to fix, the exit codes, and how a message names an option."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum

Spelling = Callable[[str, object], str]

_NO_MEMORY = ("failed to map segment", "annot allocate memory", "bad_alloc", "start new thread")


class ExitCode(IntEnum):
    OPTIMAL = 0
    NOT_OPTIMAL = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    CLUSTER_FAILURE = 4
    INTERRUPTED = 130


class FlowpriceError(Exception):
    """A failure whose message says all, and is shown without a traceback."""

    exit_code = ExitCode.CLUSTER_FAILURE


class InputError(FlowpriceError, ValueError):
    """Bad input. The message names the place and the cause."""

    exit_code = ExitCode.BAD_INPUT


def is_out_of_memory(error: BaseException) -> bool:
    """A library that cannot be mapped or a thread without a stack has no error of its own."""
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_out_of_memory, error.exceptions))
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return isinstance(error, ImportError | RuntimeError) and any(
        words in str(error) for words in _NO_MEMORY
    )


def _as_keyword(name: str, value: object) -> str:
    return f"{name}={'' if value is None else repr(value)}"


_spellings: list[Spelling] = [_as_keyword]


def option(name: str, value: object = None) -> str:
    """An option as its user would type it: ``workers=4`` in Python, a flag in the command."""
    return _spellings[-1](name, value)


@contextmanager
def spelling_options(spelling: Spelling) -> Iterator[None]:
    _spellings.append(spelling)
    try:
        yield
    finally:
        _spellings.pop()
