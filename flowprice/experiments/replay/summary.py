"""From each policy's runs, one for each seed, to its figures."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from flowprice.experiments.queues.result import STATISTICS, Estimates, Interval
from flowprice.experiments.replay.policies import OURS, Conditions
from flowprice.experiments.replay.result import ReplayPolicy, Timeline
from flowprice.experiments.replay.run import Run, interval_means, intervals
from flowprice_solver.arrays import Floats


def summary(
    runs: Sequence[Run], ours: Sequence[Run], variant: str, sources: Sequence[str]
) -> ReplayPolicy:
    """``ours`` had the same jobs, seed by seed, or is empty."""
    samples = {name: [run.statistics[name] for run in runs if run.jobs] for name in STATISTICS}
    ratios = [
        run.statistics["mean"] / own.statistics["mean"]
        for run, own in zip(runs, ours, strict=False)
        if run.jobs and own.jobs
    ]
    by_source = _known_means(np.array([run.source_means for run in runs]))
    return ReplayPolicy.model_validate(
        {name: _mean(values) for name, values in samples.items()}
        | {
            "stable": True,
            "variant": variant,
            "intervals": {name: _interval(values) for name, values in samples.items()},
            "jobs": sum(run.jobs for run in runs),
            "sources": {n: Estimates(mean=m) for n, m in zip(sources, by_source, strict=True)},
            "overloaded_seconds": _mean([run.overloaded_seconds for run in runs]),
            "weight_changes": _mean([run.weight_changes for run in runs]),
            "ratio": _mean(ratios),
            "ratio_interval": _interval(ratios),
        }
    )


def timeline(given: Conditions, runs: Mapping[str, Sequence[Run]]) -> Timeline:
    edges, network = intervals(given.seconds), given.network
    demand = interval_means(given.workload.rates).T.tolist()
    loads = np.mean([run.loads for run in runs[OURS]], axis=0).T.tolist() if OURS in runs else []
    return Timeline(
        times=((edges[:-1] + edges[1:]) / 2).tolist(),
        demand=dict(zip(network.source_names, demand, strict=True)),
        loads=dict(zip(network.node_names, loads, strict=False)),
        delays={n: _known_means(np.array([run.delays for run in runs[n]])) for n in runs},
    )


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _interval(values: Sequence[float]) -> Interval | None:
    if (count := len(values)) < 2:
        return None
    margin = stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)
    return max(float(np.mean(values) - margin), 0.0), float(np.mean(values) + margin)


def _known_means(rows: Floats) -> list[float | None]:
    return [_mean(column[~np.isnan(column)].tolist()) for column in rows.T]
