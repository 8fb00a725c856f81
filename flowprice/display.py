"""Handing a result to the user: files, JSON or tables, and the exit code."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from flowprice.errors import ExitCode, InputError
from flowprice.output import write_atomically
from flowprice.result import Result


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-o", "--output", metavar="FILE", help="also save the result as JSON")
    parser.add_argument("--csv", metavar="FILE", help="also save the split as CSV")


def check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse, before any long work, files that could not be written or would destroy an input."""
    taken = {
        os.path.realpath(path): role
        for role in ("scenario", "result", "faults")
        if isinstance(path := getattr(arguments, role, None), str | Path) and os.path.isfile(path)  # noqa: PTH113 (Path raises on a long name)
    }
    for role in ("trace", "output", "csv"):
        if (path := getattr(arguments, role, None)) is None:
            continue
        target = os.path.realpath(path)
        if target in taken:
            raise InputError(f"{path}: --{role} would overwrite the {taken[target]} file")
        if obstacle := _obstacle(Path(path)):
            raise InputError(f"{path}: cannot be written: {obstacle}")
        taken[target] = role


def finish(result: Result, arguments: argparse.Namespace, problem: str | None = None) -> int:
    """Save and print the result. A file that cannot be written costs no other output."""
    problems = [problem, _save(arguments.output, lambda: result.to_json() + "\n")]
    if result.flows:
        from flowprice.split_csv import split_csv  # Agents load this module, and write no CSV.

        problems.append(_save(arguments.csv, lambda: split_csv(result.flows)))
    elif arguments.csv is not None:
        warn(f"{arguments.csv}: not written, as there is no split")
    if arguments.json:
        print(result.to_json())
        if result.status != "optimal" and result.message:
            warn(result.message)
    else:
        from flowprice.terminal import show  # Loads rich.

        show(result)
    for message in filter(None, problems):
        warn(message)
    return result.exit_code or (ExitCode.BAD_INPUT if any(problems) else ExitCode.OPTIMAL)


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def save_document(path: str | None, document: str) -> ExitCode:
    """Save it if a path is given. A failure must not cost the printed result too."""
    if problem := _save(path, lambda: document + "\n"):
        warn(problem)
    return ExitCode.BAD_INPUT if problem else ExitCode.OPTIMAL


def _save(path: str | None, content: Callable[[], str]) -> str | None:
    """Why the file could not be written, if so."""
    if path is not None:
        try:
            write_atomically(path, content())
        except InputError as error:
            return str(error)
    return None


def _obstacle(path: Path) -> str | None:
    try:
        if path.is_dir():
            return "it is a directory"
        if path.exists() and not path.is_file():
            return None
        folder = next(parent for parent in path.resolve().parents if parent.exists())
    except (OSError, RuntimeError) as error:
        return getattr(error, "strerror", None) or str(error)
    if not folder.is_dir():
        return f"{folder} is not a directory"
    return None if os.access(folder, os.W_OK | os.X_OK) else "permission denied"


def warn(message: str) -> None:
    print(f"flowprice: {printable(message)}", file=sys.stderr)
