"""Carries weights from a source to its running proxy, and counters back."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

from flowprice.proxies import Proxy, ProxyError
from flowprice_agents.live.agent import LiveAgent
from flowprice_agents.live.estimation.readings import Reading
from flowprice_agents.live.estimation.steering import SteeringOptions, Target
from flowprice_agents.runtime.agent import AgentRuntime


@dataclass(frozen=True)
class ProxyUpdater:
    """A side task of a source's runtime. ``open_proxy`` is called in the source's process.

    Every interval the proxy is inspected and its weights are set again, which repairs one that
    was restarted.
    """

    open_proxy: Callable[[], Proxy]
    options: SteeringOptions

    async def __call__(self, runtime: AgentRuntime) -> None:
        source = cast("LiveAgent", runtime.machine)
        steering, clock = source.steering, asyncio.get_running_loop().time
        assert steering
        proxy = self.open_proxy()
        applied: Target | None = None
        checked_at = -math.inf
        while True:
            runtime.stored.clear()
            began, target, error, reading = clock(), steering.target(), None, None
            try:
                is_due = began - checked_at >= self.options.interval
                if is_due or applied is None or target.addresses != applied.addresses:
                    setup = await asyncio.to_thread(proxy.inspect, target.addresses)
                    runtime.handle(partial(source.inspected, setup))
                    target, applied, checked_at = steering.target(), None, began
                if target != applied:
                    await asyncio.to_thread(_apply, proxy, target)
                    runtime.handle(partial(source.applied, target.number))
                    applied = target
            except ProxyError as refusal:
                error, applied = str(refusal), None
            try:  # Also after a refusal, whose cause may be servers that are down.
                reading = await asyncio.to_thread(self._read, proxy)
            except ProxyError as failure:
                error = error or str(failure)
            runtime.handle(partial(source.observed, reading, error))
            pause = max(self.options.interval if error else steering.pause, proxy.least_pause)
            if steering.target() == target:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(runtime.stored.wait(), began + pause - clock())

    def _read(self, proxy: Proxy) -> Reading | None:
        reading = proxy.read()
        if reading is None and self.options.measures:
            proxy.requests()  # Raises, and says what is missing.
        return reading


def _apply(proxy: Proxy, target: Target) -> None:
    proxy.apply(target.weights, target.addresses, standby=target.standby, shed=target.shed)
