"""The ``flowprice`` command: picks a subcommand and turns errors into exit codes."""

import argparse
import importlib
import io
import json
import os
import sys
from collections.abc import Mapping, Sequence
from typing import NoReturn

from flowprice.errors import ExitCode, InputError

COMMANDS = {
    "run": "start the agents, converge, verify and exit",
    "solve": "compute the central optimum in this process",
    "verify": "judge a result file",
    "generate": "write a seeded scenario",
    "agent": "run one source, node, coordinator or verifier",
    "serve": "keep a cluster running, and optimal as things change",
    "status": "show a live cluster's current result",
    "set": "change a rate or capacity in a live cluster, or drain a node",
    "experiment": "run an experiment",
    "report": "draw results and experiments as a page, and figures for papers",
    "deploy": "write a Compose cluster or a Swarm stack, or run faults against one",
    "export": "write a source's weights for Envoy, HAProxy or nginx",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def dispatch(prog: str, package: str, commands: Mapping[str, str], argv: Sequence[str]) -> int:
    """Run ``package.<argv[0]>``, importing no other command.

    A command module has ``configure(parser)`` and ``execute(arguments) -> exit code``, or
    ``COMMANDS`` of its own.
    """
    listing = "\n".join(f"  {name:<12}{summary}" for name, summary in commands.items())
    parser = Parser(
        prog=prog, epilog=f"commands:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("command", choices=list(commands), metavar="COMMAND")
    parser.add_argument("--version", action="store_true", help="print the version")
    if argv[:1] == ["--version"]:
        from importlib.metadata import version

        print("flowprice", version("flowprice"))
        return ExitCode.OPTIMAL
    if not argv:
        parser.print_help(sys.stderr)
        return ExitCode.BAD_INPUT
    name = parser.parse_args(argv[:1]).command
    module = importlib.import_module(f"{package}.{name}")
    if hasattr(module, "COMMANDS"):
        return dispatch(f"{prog} {name}", module.__name__, module.COMMANDS, argv[1:])
    parser = Parser(prog=f"{prog} {name}", description=commands[name], allow_abbrev=False)
    module.configure(parser)
    return int(module.execute(parser.parse_intermixed_args(argv[1:])))


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small, and BLAS threads in many processes only fight over the cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = dispatch("flowprice", "flowprice.commands", COMMANDS, arguments)
        sys.stdout.flush()
    except InputError as error:
        return _refuse(str(error), ExitCode.BAD_INPUT, arguments)
    except KeyboardInterrupt:
        return _refuse("interrupted", ExitCode.INTERRUPTED, arguments)
    except BrokenPipeError:
        # Python flushes once more at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.NOT_OPTIMAL
    return code


def _refuse(message: str, code: ExitCode, arguments: Sequence[str]) -> int:
    print(f"flowprice: {message}", file=sys.stderr)
    if "--json" in arguments:
        print(json.dumps({"status": "failed", "message": message}))
    return code
