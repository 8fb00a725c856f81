"""Trying one policy: deciding whether it is stable and, if so, measuring it."""

from contextlib import suppress
from dataclasses import replace
from math import sqrt

from flowprice_lab.queueing import notes
from flowprice_lab.queueing.estimates import (
    batches_correlated,
    estimate,
    estimate_by_source,
    tail_clustered,
)
from flowprice_lab.queueing.jobs import Jobs, RunLength
from flowprice_lab.queueing.outcome import Outcome
from flowprice_lab.queueing.planning import Forecast, forecast
from flowprice_lab.queueing.simulation import Assignment, Sample, simulate
from flowprice_lab.queueing.splits import RandomSplit
from flowprice_lab.queueing.stability import (
    FULL,
    busiest_queue,
    busiest_route,
    overloads,
    trapped_loads,
)
from flowprice_lab.queueing.two_choices import TwoChoices
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

_CLOSE_CALL = 0.01


def try_split(network: Network, flows: Floats, jobs: int, seed: int) -> Outcome:
    """A static split is stable exactly when every queue is offered less than its capacity."""
    if loads := overloads(network, flows):
        return Outcome(loads[0].utilization, loads, notes=[notes.overloaded(loads)])
    expected = forecast(network, flows)
    length = expected.run_length(jobs)
    sample = simulate(network, RandomSplit(network, flows), length, seed)
    outcome = _measured(network, sample, length, busiest_queue(network, flows).utilization)
    too_short = expected.outlasts(length) or batches_correlated(sample.delays)
    return replace(
        outcome,
        model_mean=network.objective(flows) / float(network.demand.rates.sum()),
        notes=[notes.TOO_SHORT] if too_short else outcome.notes,
    )


def try_two_choices(network: Network, expected: Forecast, jobs: int, seed: int) -> Outcome:
    """Nodes are judged beforehand, from the rates; routes by the rates that they turn out to get.

    The policy has no formula to plan by, so ``expected`` is some static split's forecast.
    """
    trapped = trapped_loads(network)
    if trapped[0].utilization >= FULL:
        return Outcome(trapped[0].utilization, trapped, notes=[notes.trapped(trapped)])
    policy = _WatchedChoices(network)
    length = expected.run_length(jobs)
    sample = None
    with suppress(_RouteOverloadedError):
        sample = simulate(network, policy, length, seed)
    flows = policy.flows()
    route, doubt = busiest_route(network, flows), policy.doubt()
    caveats = [notes.close_call(route)] if abs(route.utilization - 1) < doubt else []
    # Half of all runs would measure an exactly full route as just under its capacity.
    if sample is None or route.utilization >= FULL - min(doubt, _CLOSE_CALL):
        loads = [load for load in overloads(network, flows) if load.source is not None] or [route]
        return Outcome(route.utilization, loads, notes=[notes.blind_to_routes(loads), *caveats])
    # The nodes are known to keep up, so only sampling error can put one above 1.
    peak = min(busiest_queue(network, flows).utilization, 1.0)
    outcome = _measured(network, sample, length, peak)
    caveats += [notes.DRIFTING] if batches_correlated(sample.delays) else outcome.notes
    return replace(outcome, notes=caveats)


def _measured(network: Network, sample: Sample, length: RunLength, peak: float) -> Outcome:
    by_source = estimate_by_source(sample, len(network.source_names))
    overall = estimate(sample.delays)
    return Outcome(
        peak_utilization=peak,
        overall=overall,
        sources=dict(zip(network.source_names, by_source, strict=True)),
        warm_up=length.warm_up,
        notes=[notes.TOO_SHORT] if tail_clustered(sample.delays, overall.values["p99"]) else [],
    )


class _RouteOverloadedError(Exception):
    """Ends a simulation whose backlog would only grow."""


class _WatchedChoices(TwoChoices):
    """Two choices that give up once a route is overloaded beyond doubt."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._network = network

    def __call__(self, jobs: Jobs) -> Assignment:
        if jobs.first > 0:
            excess = busiest_route(self._network, self.flows()).utilization - 1
            if excess > 2 * max(self.doubt(), _CLOSE_CALL):
                raise _RouteOverloadedError
        return super().__call__(jobs)

    def doubt(self) -> float:
        """About three standard errors of the busiest route's rate, relative to that rate."""
        flows = self.flows()
        node = self._network.node_names.index(busiest_route(self._network, flows).node)
        return 3 / sqrt(1 + self.wins[node].sum())
