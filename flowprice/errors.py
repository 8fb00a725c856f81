"""Errors that are the user's to fix, and the exit codes."""

from enum import IntEnum


class ExitCode(IntEnum):
    OPTIMAL = 0
    NOT_OPTIMAL = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    CLUSTER_FAILURE = 4
    INTERRUPTED = 130


class InputError(ValueError):
    """Bad input. The message names the place and the cause, and is shown without a traceback."""
