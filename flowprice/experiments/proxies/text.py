"""The result as plain text."""

from collections.abc import Iterator

from flowprice.experiments.proxies.result import ProxiesResult
from flowprice.io.escaping import printable


def lines(result: ProxiesResult) -> Iterator[str]:
    yield printable(f"{result.scenario} through {result.proxy}, seed {result.seed}")
    row = (f"{{:<{max(8, *map(len, result.policies))}}}" + "{:>10}" * 6 + "{:>12}").format
    yield row("weights", "requests", "failed", "mean", "p50", "p95", "p99", "model mean")
    for name, policy in result.policies.items():
        times = map(_milliseconds, (policy.mean, policy.p50, policy.p95, policy.p99))
        model = _milliseconds(policy.model_mean) if policy.stable else "unstable"
        yield row(name, f"{policy.requests:,}", f"{policy.failures:,}", *times, model)
    yield from result.notes


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{1000 * seconds:,.0f} ms"
