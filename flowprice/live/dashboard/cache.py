"""One answer for all who ask at about the same time, so that polling costs the cluster little."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable

_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.5, 10.0
_KEPT_PER_CPU_SECOND = 10
# Those who find the work under way give up sooner, or a busy controller would hold every client.
FIRST_WAIT_SECONDS, LATER_WAIT_SECONDS = 18.0, 5.0


class Cached:
    """Makes its value on demand, and keeps it for ten times the CPU time that it took."""

    def __init__(
        self, make: Callable[[], Awaitable[bytes]], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._make, self._clock = make, clock
        self._expiry = -math.inf
        self._value: asyncio.Task[bytes]

    async def get(self) -> bytes:
        """Raises TimeoutError if the value takes too long. The work goes on for later askers."""
        wait = LATER_WAIT_SECONDS
        if self._clock() >= self._expiry:
            self._expiry, wait = math.inf, FIRST_WAIT_SECONDS
            self._value = asyncio.create_task(self._renew())
        return await asyncio.wait_for(asyncio.shield(self._value), wait)

    async def _renew(self) -> bytes:
        before = time.process_time()
        try:
            return await self._make()
        finally:
            earned = _KEPT_PER_CPU_SECOND * (time.process_time() - before)
            self._expiry = self._clock() + min(max(earned, _SHORTEST_SECONDS), _LONGEST_SECONDS)
