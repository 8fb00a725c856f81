"""What the demo measured, as data and as a table."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from flowprice.proxies.demo.client import Reply
from flowprice_solver.arrays import Floats, Ints, ratio
from flowprice_solver.network import Network

_NOTABLE_LAG = 0.1  # As a fraction of the mean latency.


@dataclass(frozen=True)
class Measurement:
    """One policy. Times are seconds; the latencies are those of the requests that succeeded."""

    requests: int
    failures: int
    mean: float | None
    p50: float | None
    p95: float | None
    p99: float | None
    model_mean: float | None
    stable: bool
    split_error: float
    mean_lag: float

    @classmethod
    def of(
        cls, network: Network, flows: Floats, replies: Sequence[Reply], arrivals: Ints
    ) -> "Measurement":
        """``arrivals`` counts the requests that the back ends saw on each route."""
        latencies = [reply.latency for reply in replies if reply.latency is not None]
        p50, p95, p99 = np.percentile(latencies, [50, 95, 99]).tolist() if latencies else [None] * 3
        stable = network.within_capacity(flows)
        rates, seen = network.demand.rates[:, None], arrivals.sum(axis=1, keepdims=True)
        deviations = np.abs(arrivals / np.maximum(seen, 1) - ratio(flows, rates))
        return cls(
            requests=len(replies),
            failures=len(replies) - len(latencies),
            mean=float(np.mean(latencies)) if latencies else None,
            p50=p50,
            p95=p95,
            p99=p99,
            model_mean=network.objective(flows) / float(rates.sum()) if stable else None,
            stable=stable,
            split_error=float(np.where(seen > 0, deviations, 0.0).max()),
            mean_lag=float(np.mean([reply.lag for reply in replies])),
        )


@dataclass(frozen=True)
class Outcome:
    scenario: str
    proxy: str
    seconds: float
    seed: int
    policies: dict[str, Measurement]

    @property
    def notes(self) -> list[str]:
        notes = []
        for name, policy in self.policies.items():
            if not policy.stable:
                notes.append(f"{name} overloads a queue, so its latency grows with the run.")
            if policy.failures:
                notes.append(f"The latencies of {name} leave out its failed requests.")
            if policy.mean and policy.mean_lag > _NOTABLE_LAG * policy.mean:
                notes.append(
                    f"Under {name}, requests left {1000 * policy.mean_lag:.1f} ms late on average: "
                    "this machine is too busy for service times this short."
                )
        return notes

    def to_document(self) -> dict[str, Any]:
        return {"format": 1, "kind": "proxies", **asdict(self), "notes": self.notes}

    def table(self) -> str:
        rows = [["weights", "requests", "failed", "mean", "p50", "p95", "p99", "model mean"]]
        for name, policy in self.policies.items():
            times = map(_milliseconds, (policy.mean, policy.p50, policy.p95, policy.p99))
            model = _milliseconds(policy.model_mean) if policy.stable else "unstable"
            rows.append([name, f"{policy.requests:,}", f"{policy.failures:,}", *times, model])
        lines = [f"{row[0]:<8}" + "".join(f"{cell:>10}" for cell in row[1:-1]) for row in rows]
        lines = [f"{line}{row[-1]:>12}" for line, row in zip(lines, rows, strict=True)]
        return "\n".join([*lines, *self.notes])


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{1000 * seconds:,.0f} ms"
