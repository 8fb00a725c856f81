"""Trying one policy: deciding whether it is stable and, if so, measuring it."""

from contextlib import suppress
from math import sqrt

from flowprice.experiments.queues import notes
from flowprice.experiments.queues.estimates import (
    batches_correlated,
    estimate,
    estimate_by_source,
    tail_clustered,
)
from flowprice.experiments.queues.result import Estimates, Policy
from flowprice.experiments.queues.simulation import RunLength, Sample, simulate
from flowprice.experiments.queues.stability import (
    FULL,
    Load,
    busiest_queue,
    busiest_route,
    overloads,
    trapped_loads,
)
from flowprice.experiments.queues.time_scales import TimeScales, time_scales
from flowprice.experiments.queues.two_choices import ChoiceTally
from flowprice.queueing.jobs import Jobs
from flowprice.queueing.rules import Rule
from flowprice.queueing.stock import equal_weights
from flowprice_solver.arrays import Floats, Ints
from flowprice_solver.network import Network

_NEAR_CAPACITY = 0.01


def try_split(network: Network, flows: Floats, jobs: int, seed: int) -> Policy:
    """A static split is stable exactly when every queue is offered less than its capacity."""
    if loads := overloads(network, flows):
        return unstable(network, loads[0], loads, notes.overloaded(loads))
    expected = time_scales(network, flows)
    length = expected.run_length(jobs)
    sample = simulate(network, Rule.RANDOM, flows, length, seed)
    outcome = measured(network, sample, length, busiest_queue(network, flows).utilization)
    outcome.model_mean = network.total_delay(flows) / float(network.demand.rates.sum())
    if expected.outlasts(length) or batches_correlated(sample.delays):
        outcome.notes = [notes.TOO_SHORT]
    return outcome


def try_two_choices(network: Network, expected: TimeScales, jobs: int, seed: int) -> Policy:
    """Nodes are judged beforehand, from the rates; routes by the rates that they turn out to get.

    The policy has no formula to plan by, so ``expected`` has the time scales of a static split.
    """
    trapped = trapped_loads(network)
    if trapped[0].utilization >= FULL:
        return unstable(network, trapped[0], trapped, notes.trapped(trapped))
    tally = _GuardedTally(network)
    length = expected.run_length(jobs)
    sample = None
    with suppress(_RouteOverloadedError):
        sample = simulate(
            network, Rule.POWER_OF_TWO, equal_weights(network), length, seed, tally.add
        )
    flows = tally.flows()
    route, sampling_error = busiest_route(network, flows), tally.sampling_error()
    caveats = [notes.near_capacity(route)] if abs(route.utilization - 1) < sampling_error else []
    # Half of all runs would measure an exactly full route as just under its capacity.
    if sample is None or route.utilization >= FULL - min(sampling_error, _NEAR_CAPACITY):
        loads = [load for load in overloads(network, flows) if load.source is not None] or [route]
        return unstable(network, route, loads, notes.overloaded_routes(loads), *caveats)
    # The nodes are known to keep up, so only sampling error can put one above 1.
    peak = min(busiest_queue(network, flows).utilization, 1.0)
    outcome = measured(network, sample, length, peak)
    outcome.notes = caveats + (
        [notes.DRIFTING] if batches_correlated(sample.delays) else outcome.notes
    )
    return outcome


def unstable(network: Network, peak: Load, loads: list[Load], *remarks: str) -> Policy:
    return Policy(
        stable=False,
        peak_utilization=peak.utilization,
        overloads=loads,
        sources=dict.fromkeys(network.source_names, Estimates()),
        notes=list(remarks),
    )


def measured(network: Network, sample: Sample, length: RunLength, peak: float) -> Policy:
    by_source = estimate_by_source(sample, len(network.source_names))
    overall = estimate(sample.delays)
    return Policy(
        **dict(overall),
        stable=True,
        peak_utilization=peak,
        sources=dict(zip(network.source_names, by_source, strict=True)),
        warm_up=length.warm_up,
        notes=[notes.TOO_SHORT] if tail_clustered(sample.delays, overall.values["p99"]) else [],
    )


class _RouteOverloadedError(Exception):
    """Ends a simulation whose backlog would only grow."""


class _GuardedTally(ChoiceTally):
    """Gives up once a route is overloaded beyond sampling error."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._network = network

    def add(self, jobs: Jobs, chosen: Ints) -> None:
        super().add(jobs, chosen)
        excess = busiest_route(self._network, self.flows()).utilization - 1
        if excess > 2 * max(self.sampling_error(), _NEAR_CAPACITY):
            raise _RouteOverloadedError

    def sampling_error(self) -> float:
        """About three standard errors of the busiest route's rate, relative to that rate."""
        flows = self.flows()
        node = self._network.node_names.index(busiest_route(self._network, flows).node)
        return 3 / sqrt(1 + self.wins[node].sum())
