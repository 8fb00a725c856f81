"""The result of the proxies experiment, as it is written and read."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from flowprice.experiments.proxies.client import Reply
from flowprice.presentation.formatting import listed
from flowprice.presentation.limits import Amount
from flowprice_solver.arrays import Floats, Ints, ratio
from flowprice_solver.network import Network

_NOTABLE_LAG = 0.1  # As a fraction of the mean latency.


class Measurement(BaseModel):
    """One policy. Times are seconds; the latencies are those of the requests that succeeded.

    A policy that learns has made so many ``plans``, and ends with these ``learned`` capacities.
    """

    requests: int
    failures: int
    mean: Amount | None
    p50: Amount | None
    p95: Amount | None
    p99: Amount | None
    model_mean: Amount | None
    stable: bool
    split_error: float | None
    mean_lag: float
    plans: int | None = None
    learned: dict[str, Amount | None] | None = None

    @classmethod
    def of(
        cls, network: Network, flows: Floats | None, replies: Sequence[Reply], arrivals: Ints | None
    ) -> "Measurement":
        """``flows`` are the split, if it is fixed, and ``arrivals`` each route's requests."""
        latencies = [reply.latency for reply in replies if reply.latency is not None]
        p50, p95, p99 = np.percentile(latencies, [50, 95, 99]).tolist() if latencies else [None] * 3
        rates = network.demand.rates[:, None]
        stable, model_mean, split_error = True, None, None
        if flows is not None and (stable := network.within_capacity(flows)):
            model_mean = network.total_delay(flows) / float(rates.sum())
        if flows is not None and arrivals is not None:
            seen = arrivals.sum(axis=1, keepdims=True)
            deviations = np.abs(arrivals / np.maximum(seen, 1) - ratio(flows, rates))
            split_error = float(np.where(seen > 0, deviations, 0.0).max())
        return cls(
            requests=len(replies),
            failures=len(replies) - len(latencies),
            mean=float(np.mean(latencies)) if latencies else None,
            p50=p50,
            p95=p95,
            p99=p99,
            model_mean=model_mean,
            stable=stable,
            split_error=split_error,
            mean_lag=float(np.mean([reply.lag for reply in replies])),
        )


class ProxiesResult(BaseModel):
    format: Literal[1] = 1
    kind: Literal["proxies"] = "proxies"
    scenario: str
    proxy: str
    seconds: float
    seed: int
    policies: dict[str, Measurement] = Field(min_length=1, max_length=20)
    notes: list[str] = []


def notes_on(policies: Mapping[str, Measurement]) -> list[str]:
    notes = []
    for name, policy in policies.items():
        if not policy.stable:
            notes.append(f"{name} overloads a queue, so its latency grows with the run.")
        if policy.learned:
            capacities = [f"{node} {each:.3g}" for node, each in policy.learned.items() if each]
            learned = listed(capacities, 8) or "nothing"
            notes.append(f"{name} made {policy.plans} plans, and learned {learned}.")
        if policy.mean and policy.mean_lag > _NOTABLE_LAG * policy.mean:
            notes.append(
                f"Under {name}, requests left {1000 * policy.mean_lag:.1f} ms late on average: "
                "this machine is too busy for service times this short."
            )
    if any(policy.failures for policy in policies.values()):
        notes.append("The latencies leave out failed requests.")
    return notes
