"""One answer for all who ask at about the same time, so that polling costs the cluster little."""

import math
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.5, 10.0
_KEPT_PER_CPU_SECOND = 10
_WAIT_SECONDS = 5.0


class Cached(Generic[T]):
    """Makes its value on demand, and keeps it for ten times the CPU time that it took."""

    def __init__(self, make: Callable[[], T], clock: Callable[[], float] = time.monotonic) -> None:
        self._make, self._clock = make, clock
        self._lock = threading.Lock()
        self._expiry = -math.inf
        self._value: T

    def get(self) -> T:
        """Raises TimeoutError if another thread has been making the value for too long."""
        if not self._lock.acquire(timeout=_WAIT_SECONDS):
            raise TimeoutError
        try:
            if self._clock() >= self._expiry:
                before = time.process_time()
                self._value = self._make()
                earned = _KEPT_PER_CPU_SECOND * (time.process_time() - before)
                self._expiry = self._clock() + min(max(earned, _SHORTEST_SECONDS), _LONGEST_SECONDS)
            return self._value
        finally:
            self._lock.release()
