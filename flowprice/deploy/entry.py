"""A container's first process: gets its files ready, then is the ``flowprice`` command."""

import os
import signal
import sys
import time
from pathlib import Path

from flowprice.deploy import places
from flowprice.errors import ExitCode

_LOGIN_POLL_SECONDS = 0.1


def main(arguments: list[str]) -> int:
    # A first process hears only the signals that it has a handler for.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        join_pieces(Path(places.PIECES), Path(places.SCRATCH))
        arguments = [*arguments, *_planned_faults(arguments)]
        if os.geteuid() == 0:
            _leave_root()
        if places.RESULT in arguments:
            set_aside([Path(places.RESULT), Path(places.TRACE)])
    except OSError as error:
        print(f"flowprice: {error.filename}: {error.strerror}", file=sys.stderr)
        return ExitCode.BAD_INPUT
    if not _await_login(arguments):
        print("flowprice: the broker never started, so there is no password", file=sys.stderr)
        return ExitCode.CLUSTER_FAILURE
    from flowprice import cli

    return cli.main(arguments)


def join_pieces(pieces: Path, folder: Path) -> None:
    """Swarm limits a file's size, so a large one comes as NAME.000, NAME.001 and so on."""
    files = sorted(pieces.glob("*.[0-9][0-9][0-9]"))
    for name in {file.stem for file in files}:
        (folder / name).write_bytes(b"".join(f.read_bytes() for f in files if f.stem == name))


def set_aside(files: list[Path]) -> None:
    """An earlier run's files must neither pass for this run's nor be lost to a failed start."""
    for file in files:
        if file.exists():
            file.replace(file.with_name(f"previous-{file.name}"))


def _planned_faults(arguments: list[str]) -> list[str]:
    """``flowprice deploy faults`` leaves a plan that holds for one start only."""
    plan, kept = Path(places.PLAN), Path(places.SCRATCH, "faults.json")
    if not plan.exists():
        return []
    kept.write_bytes(plan.read_bytes())
    plan.unlink()
    return ["--cue" if places.RESULT in arguments else "--faults", str(kept)]


def _leave_root() -> None:
    """Become someone who can write to the host's ``out/``, and whose files suit its user.

    Docker makes a missing ``out/`` as root. The user is whoever owns the cluster's files.
    """
    out, scenario = Path(places.OUT), Path(places.CONFIG, places.SCENARIO_NAME)
    owner = out.stat()
    if owner.st_uid == 0 and scenario.exists():
        owner = scenario.stat()
    if owner.st_uid == 0:
        user = group = places.USER_ID
        os.chown(out, 0, group)
        out.chmod(out.stat().st_mode | 0o070)
    else:
        user, group = owner.st_uid, owner.st_gid
        os.chown(out, user, group)
    os.setgroups([places.USER_ID])
    os.setgid(group)
    os.setuid(user)


def _await_login(arguments: list[str]) -> bool:
    """The broker makes the login at its first start, and may start last."""
    url = os.environ.get("FLOWPRICE_BROKER", "")
    needed = [Path(file) for file in (places.PASSWORD, places.AUTHORITY) if file in url]
    if all(file.exists() for file in needed):
        return True
    print("waiting for the broker to start", file=sys.stderr)
    deadline = time.monotonic() + _patience(arguments)
    while not all(file.exists() for file in needed):
        if time.monotonic() > deadline:
            return False
        time.sleep(_LOGIN_POLL_SECONDS)
    return True


def _patience(arguments: list[str]) -> float:
    from flowprice_protocol.units import parse_duration

    try:
        return parse_duration(arguments[arguments.index("--wait") + 1])
    except (IndexError, ValueError):
        return float("inf")


if __name__ == "__main__":
    code = main(sys.argv[1:])
    sys.stdout.flush()
    # Taking the interpreter apart would be most of the time that a container needs to stop.
    os._exit(code)
