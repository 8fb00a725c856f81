"""Keeps a running proxy in step with its source: weights one way, and its rate the other."""

import asyncio
import contextlib
from dataclasses import dataclass
from functools import partial
from typing import cast

from flowprice.proxies import ProxyError, RateEstimator, open_proxy
from flowprice_agents.live.resident import Holding, Resident
from flowprice_agents.shell import Shell


@dataclass(frozen=True)
class Steering:
    """Await it beside a source's shell. ``proxy`` is a URL, as ``open_proxy`` takes.

    Every ``interval`` the weights are set again, which repairs a proxy that was restarted, and if
    the source ``measures``, the request counter is read.
    """

    proxy: str
    measures: bool = False
    interval: float = 1.0

    async def __call__(self, shell: Shell) -> None:
        source = cast("Resident", shell.machine)
        proxy, clock = open_proxy(self.proxy, {}), asyncio.get_running_loop().time
        (own,) = source.profile.sources.values()
        estimator, next_reading = RateEstimator(own.rate), clock()
        while True:
            shell.stored.clear()
            number, shares, addresses = _latest(source.holding)
            try:
                await asyncio.to_thread(proxy.apply, shares, addresses)
                shell.handle(partial(source.applied, number))
                if self.measures and clock() >= next_reading:
                    count = await asyncio.to_thread(proxy.requests)
                    next_reading = clock() + self.interval
                    if (rate := estimator.observe(clock(), count)) is not None:
                        shell.handle(partial(source.measured, rate))
                trouble = None
            except ProxyError as error:
                trouble = str(error)
            shell.handle(partial(source.troubled, trouble))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(shell.stored.wait(), self.interval)


def _latest(holding: Holding) -> tuple[int, dict[str, float], dict[str, str] | None]:
    move = holding.pending
    rows = move.shares if move else holding.shares or {}
    shares = next(iter(rows.values()), {})
    return (
        (move.number, shares, move.addresses)
        if move
        else (holding.moved, shares, holding.addresses)
    )
