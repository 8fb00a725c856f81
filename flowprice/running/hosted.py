"""An agent's process under the launcher, which steers it by lines on standard input."""

import asyncio
import json
import os
import pickle
import signal
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from flowprice.options import BROKER_VARIABLE
from flowprice.processes import child
from flowprice_agents.machine import Blueprint
from flowprice_agents.shell import Shell, Weather
from flowprice_agents.store import Store
from flowprice_broker import loop
from flowprice_broker.address import parse_broker_url

REPORT = "report"
_REPORT_SECONDS = 0.2

Companion = Callable[[Shell], Awaitable[None]]


class Job(NamedTuple):
    blueprint: Blueprint
    cluster: str
    weather: Weather | None
    state: Path
    beside: Companion | None


def main(argv: Sequence[str]) -> int:
    """The one argument is a file with a pickled ``Job``, in the launcher's private folder."""
    loop.run(_serve(pickle.loads(Path(argv[0]).read_bytes())))
    return 0


async def _serve(job: Job) -> None:
    # The URL may hold a password, which a command line would show to everyone.
    address = parse_broker_url(os.environ[BROKER_VARIABLE])
    store = Store(job.state, job.cluster)
    shell = Shell(job.blueprint, address, job.cluster, store=store, weather=job.weather)
    events = asyncio.get_running_loop()
    reported: Counter[str] = Counter()

    def report(final: bool) -> None:
        nonlocal reported
        counts = shell.counts
        if final or counts != reported:
            print(json.dumps({"counts": counts, "final": final}))
        reported = counts

    def keep_reporting() -> None:
        """What a killed agent counted since its last report is lost."""
        report(False)
        events.call_later(_REPORT_SECONDS, keep_reporting)

    def obey(line: str) -> None:
        if line == REPORT:
            report(True)
        else:
            shell.cut_off = line == "partition"

    def pass_to_loop(line: str) -> None:
        events.call_soon_threadsafe(obey, line)

    child.listen(pass_to_loop)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    events.call_later(_REPORT_SECONDS, keep_reporting)
    companion = shell.accompany(job.beside(shell)) if job.beside else None
    await shell.run()
    if companion:
        companion.cancel()
