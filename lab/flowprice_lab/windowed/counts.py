"""Random counts that depend only on the seed, the agent and the window, so a replay is exact."""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from flowprice_solver.arrays import Floats

MAX_JOBS_PER_WINDOW = 1e12
# Within NumPy's range, and more than can ever wait: it stands for a route with no capacity.
_UNLIMITED = 1e18


def poisson_counts(means: Floats, seeds: Sequence[int], agent: str, window: int) -> Floats:
    """``means`` has one leading element for each seed."""
    digest = blake2b(agent.encode(), digest_size=8).digest()
    key = (window, *np.frombuffer(digest, "<u4").tolist())
    streams = (np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key)) for seed in seeds)
    bounded = np.minimum(means, _UNLIMITED)
    counts = [stream.poisson(own) for stream, own in zip(streams, bounded, strict=True)]
    return np.array(counts, dtype=float)


def serve(queues: Floats, arrivals: Floats, budgets: Floats) -> tuple[Floats, Floats]:
    """The jobs served in a window, and those left waiting. Unused budget is lost."""
    present = queues + arrivals
    served = np.minimum(present, budgets)
    return served, present - served
