"""The stream of jobs, which is the same for every policy (common random numbers)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowprice_solver.arrays import Floats, Ints

CHUNK = 2**16


@dataclass(frozen=True)
class RunLength:
    """Numbers of jobs. Those of the cool-down may overtake measured jobs, so they must exist."""

    warm_up: int
    measured: int
    cool_down: int


@dataclass(frozen=True, eq=False)
class Jobs:
    """Consecutive jobs, numbered from ``first``. The first measured job is number 0."""

    first: int
    times: Floats
    sources: Ints
    picks: tuple[Floats, Floats]
    """Two uniform numbers for each job, for the policy to choose a node with."""
    route_sizes: Floats
    node_sizes: Floats
    """Exponential with mean 1."""
    rng: np.random.Generator
    """For service times that are not exponential."""


def job_stream(rates: Floats, length: RunLength, seed: int) -> Iterator[Jobs]:
    """Merged Poisson sources, in chunks.

    The warm-up has its own generators, so that its length does not change the measured jobs.
    """
    cumulative = np.cumsum(rates)
    shares = cumulative / cumulative[-1]
    phases = [(-length.warm_up, 0), (0, length.measured + length.cool_down)]
    now = 0.0
    for phase, (start, stop) in enumerate(phases):
        common, other = np.random.default_rng([phase, seed]).spawn(2)
        for first in range(start, stop, CHUNK):
            uniform = common.random((min(CHUNK, stop - first), 6)).T
            gaps, route_sizes, node_sizes = -np.log(1 - uniform[:3], order="C")
            times = now + np.cumsum(gaps) / cumulative[-1]
            now = times[-1]
            sources = np.searchsorted(shares, uniform[3], side="right")
            picks = (uniform[4], uniform[5])
            yield Jobs(first, times, sources, picks, route_sizes, node_sizes, other)
