"""Sums of one route's readings over a window."""

from dataclasses import dataclass

from flowprice_agents.live.estimation.breaker import Counts
from flowprice_agents.live.estimation.readings import Reading


@dataclass
class RouteSums:
    """``open`` and ``open_squared`` are integrals over time."""

    seconds: float = 0.0
    samples: int = 0
    requests: int = 0
    successes: int = 0
    failures: int = 0
    open: float = 0.0
    open_squared: float = 0.0

    def add(self, counts: Counts) -> None:
        self.seconds += counts.seconds
        self.samples += 1
        self.requests += counts.requests
        self.successes += counts.successes
        self.failures += counts.failures
        self.open += counts.open * counts.seconds
        self.open_squared += counts.open**2 * counts.seconds


def counts_between(before: Reading, after: Reading, seconds: float) -> dict[str, Counts] | None:
    """By node. None if the proxy's counters have started again, or a pool has other servers."""
    if after.requests < before.requests or after.elsewhere < before.elsewhere:
        return None
    if after.pooled != before.pooled:
        return None
    # Requests that wait for any server are shared out among those that are full.
    stretch = 1 + after.queued / max(sum(each.open for each in after.servers.values()), 1)
    counts = {}
    for node, now in after.servers.items():
        then = before.servers.get(node, now)
        if now.requests < then.requests or now.failures < then.failures:
            then = now  # This server alone is new.
        requests, failures = now.requests - then.requests, now.failures - then.failures
        successes = max(requests - (now.open - then.open) - failures, 0)
        counts[node] = Counts(seconds, requests, successes, failures, now.open * stretch)
    return counts
