"""What the sources and nodes of the async method share: their timing, and the end of a run."""

from typing import NamedTuple

from flowprice_agents.core.machine import Machine, Outcome
from flowprice_protocol.control import Stop

SILENT_INTERVALS = 8
"""A peer that has missed so many of a source's steps is planned around."""
_SIGNS_OF_LIFE_PER_LEASE = 16
_LONGEST_INTERVAL = 0.5


class Timing(NamedTuple):
    """Room lapses ``lease`` seconds after it was last confirmed. A step takes ``pace`` at least.

    An agent that hears from no peer for ``timeout`` seconds has failed; with None, it never does.
    """

    lease: float
    pace: float = 0.0
    timeout: float | None = None

    @property
    def idle_interval(self) -> float:
        """Between the messages of an agent that has nothing new to say."""
        return min(self.lease / _SIGNS_OF_LIFE_PER_LEASE, _LONGEST_INTERVAL)


class AsyncMember(Machine):
    """It goes on after its ``outcome``, for a caller that keeps it."""

    def __init__(self, name: str, incarnation: str, timing: Timing) -> None:
        super().__init__(name)
        self.incarnation, self.timing = incarnation, timing
        self._peer_heard_at: float | None = None

    def _on_stop(self, stop: Stop) -> None:
        self.outcome = Outcome(stop.failure)

    def _check_peers(self, peers: str, now: float) -> None:
        if self._peer_heard_at is None:
            self._peer_heard_at = now
        timeout = self.timing.timeout
        if timeout is not None and now - self._peer_heard_at > timeout and not self.outcome:
            self.outcome = Outcome(f"every {peers} stayed silent for {timeout:g} s")
