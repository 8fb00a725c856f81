"""One measured run of the simulator, on jobs that are the same for every policy."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flowprice.queueing.jobs import Jobs, PoissonJobs
from flowprice.queueing.rules import UNTUNED, Rule, Tuning
from flowprice.queueing.simulator import Ended, Simulator
from flowprice_solver.arrays import Floats, Ints
from flowprice_solver.network import Network


class RunLength(NamedTuple):
    """Numbers of jobs. Those of the cool-down may overtake measured jobs, so they must exist."""

    warm_up: int
    measured: int
    cool_down: int


class Sample(NamedTuple):
    """The measured jobs, in the order in which they were sent."""

    sources: Ints
    delays: Floats


def simulate(
    network: Network,
    rules: Rule | Sequence[Rule],
    weights: Floats | Ints,
    length: RunLength,
    seed: int,
    observe: Callable[[Jobs, Ints], None] = lambda jobs, nodes: None,
    tuning: Tuning = UNTUNED,
) -> Sample:
    """The delay of every measured job, from queues that start empty.

    After the warm-up, ``observe`` is given each batch of jobs and the nodes that they went to.
    """
    simulator = Simulator(network, rules, weights, seed=seed, tuning=tuning)
    sample = Sample(np.empty(length.measured, np.intp), np.empty(length.measured))

    def record(ended: Ended) -> None:
        numbers = ended.numbers - length.warm_up
        measured = (numbers >= 0) & (numbers < length.measured)
        sample.sources[numbers[measured]] = ended.sources[measured]
        sample.delays[numbers[measured]] = ended.delays[measured]

    for jobs in _job_stream(network.demand.rates, length, seed):
        nodes, ended = simulator.play(jobs, jobs.times[-1])
        record(ended)
        if simulator.sent > length.warm_up:
            observe(jobs, nodes)
    record(simulator.drain())
    return sample


def _job_stream(rates: Floats, length: RunLength, seed: int) -> Iterator[Jobs]:
    """The warm-up has its own generator, so that its length does not change the measured jobs."""
    now = 0.0
    for phase, left in enumerate((length.warm_up, length.measured + length.cool_down)):
        stream = PoissonJobs(rates, np.random.default_rng([phase, seed]).spawn(1)[0], now)
        while jobs := stream.take(left):
            left, now = left - len(jobs.times), jobs.times[-1]
            yield jobs
