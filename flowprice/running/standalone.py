"""An agent that no launcher looks after: started by hand, by Compose or by a service manager."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

from flowprice.display import printable
from flowprice.options import termination_signals
from flowprice_agents.machine import Blueprint, Machine
from flowprice_agents.shell import Shell, TwinError, Weather
from flowprice_agents.store import Store, StoreError
from flowprice_broker import loop
from flowprice_broker.address import BrokerAddress
from flowprice_broker.errors import BrokerError

# Long enough for a twin on a distant host to answer.
_TWIN_WAIT = 0.3


class AgentError(Exception):
    """The agent cannot go on. The message says why."""


@dataclass(frozen=True)
class Post:
    """Where an agent works. ``ready_file`` exists while it is connected, for health checks.

    ``state`` that was kept under another ``fingerprint`` is not loaded.
    """

    address: BrokerAddress
    cluster: str
    patience: float | None
    first_patience: float | None = None
    state: Path | None = None
    fingerprint: str = ""
    ready_file: Path | None = None
    weather: Weather | None = None


def attend(
    blueprint: Blueprint,
    post: Post,
    *,
    until: Callable[[Machine], bool] = lambda machine: False,
    beside: Callable[[Shell], Awaitable[None]] | None = None,
) -> Machine:
    """Run the agent until the condition holds or it is told to end, and return its machine.

    ``beside`` runs as long as the agent does.
    """
    return loop.run(attending(blueprint, post, until=until, beside=beside))


async def attending(
    blueprint: Blueprint,
    post: Post,
    *,
    until: Callable[[Machine], bool] = lambda machine: False,
    beside: Callable[[Shell], Awaitable[None]] | None = None,
) -> Machine:
    """``attend``, on a loop that is already running."""
    try:
        with contextlib.ExitStack() as stack:
            store = None
            if post.state:
                store = Store(post.state, f"{post.cluster} {post.fingerprint}")
                stack.callback(store.close)
            return await _attend(blueprint, post, store, until, beside)
    except (BrokerError, StoreError, TwinError) as error:
        raise AgentError(str(error)) from None


def log(agent: str, news: str) -> None:
    print(printable(f"{agent}: {news}"), file=sys.stderr, flush=True)


def on_termination(callback: Callable[[], None]) -> None:
    """Call back on the running loop at SIGTERM or Ctrl-C. As PID 1, only a handler hears them."""
    events = asyncio.get_running_loop()
    for number in (signal.SIGINT, *termination_signals()):
        try:
            events.add_signal_handler(number, callback)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: events.call_soon_threadsafe(callback))


async def _attend(
    blueprint: Blueprint,
    post: Post,
    store: Store | None,
    until: Callable[[Machine], bool],
    beside: Callable[[Shell], Awaitable[None]] | None,
) -> Machine:
    def on_link(connected: bool) -> None:
        news = f"connected to {post.address}, cluster {post.cluster}"
        log(blueprint.name, news if connected else "lost the broker; reconnecting")
        _mark(post.ready_file, connected)

    shell = Shell(
        blueprint,
        post.address,
        post.cluster,
        until=until,
        store=store,
        weather=post.weather,
        patience=post.patience,
        first_patience=post.first_patience,
        twin_wait=_TWIN_WAIT,
        on_link=on_link,
    )
    on_termination(shell.leave)
    _mark(post.ready_file, False)
    companion = shell.accompany(beside(shell)) if beside else None
    try:
        await shell.run()
    finally:
        _mark(post.ready_file, False)
        if companion:
            companion.cancel()
            await asyncio.wait([companion])
    return shell.machine


def _mark(ready_file: Path | None, ready: bool) -> None:
    if ready_file is None:
        return
    try:
        ready_file.touch() if ready else ready_file.unlink(missing_ok=True)
    except OSError as error:
        raise AgentError(f"{ready_file}: cannot be written: {error.strerror}") from None
