"""Telling bursts from changes of a source's rate, and the rate to plan for while they last."""

import math
from collections import deque

# A rate's swing is by this factor, and by so many standard deviations of a Poisson count.
_FACTOR, _SIGMAS = 2.0, 5.0
# It is a burst if it turns back within the first time. Bursts are over after the second.
BURST_SECONDS, _CALM_SECONDS = 10.0, 60.0
_MEMORY_SECONDS = 300.0
_DEAD_BAND = 0.25


class Bursts:
    """A plan takes several round trips, so one that is made for a burst comes too late.

    While bursts come, ``rate`` is the mean over the last minutes. Otherwise it is None.
    """

    def __init__(self) -> None:
        self.rate: float | None = None
        self._recent: deque[tuple[float, float]] = deque()
        self._swing, self._swung_at, self._burst_at = 0, -math.inf, -math.inf
        self._requests = self._seconds = 0.0

    def observe(self, requests: int, seconds: float, now: float) -> None:
        kept = math.exp(-seconds / _MEMORY_SECONDS)
        self._requests = kept * self._requests + requests
        self._seconds = kept * self._seconds + seconds
        if swing := self._swing_to(requests / seconds, seconds, now):
            is_turn = swing != self._swing and now - self._swung_at < BURST_SECONDS
            if is_turn or self.rate is not None:
                self._burst_at = now
            self._swing, self._swung_at = swing, now
        mean = self._requests / self._seconds
        if now - self._burst_at > _CALM_SECONDS:
            self.rate = None
        elif self.rate is None or abs(mean - self.rate) > _DEAD_BAND * self.rate:
            self.rate = mean

    def _swing_to(self, rate: float, seconds: float, now: float) -> int:
        """1 or -1 if the rate is far above or below one of the last few seconds."""
        while self._recent and now - self._recent[0][0] > BURST_SECONDS:
            self._recent.popleft()
        rates = [each for _, each in self._recent] or [rate]
        rises, falls = _is_far(min(rates), rate, seconds), _is_far(rate, max(rates), seconds)
        if rises or falls:
            self._recent.clear()
        self._recent.append((now, rate))
        return rises - falls


def _is_far(low: float, high: float, seconds: float) -> bool:
    return high > _FACTOR * low and high - low > _SIGMAS * math.sqrt((high + low) / seconds)
