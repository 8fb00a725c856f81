"""Random counts that depend only on the seed, the agent and the window, so a replay is exact."""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from flowprice_solver.arrays import Floats

MAX_JOBS_PER_WINDOW = 1e12
# Within NumPy's range, and more than can ever wait: it stands for a route with no capacity.
_UNLIMITED = 1e18
# NumPy checks an array for longer than it takes to draw this many one by one, to the same counts.
_FEW = 8


def poisson_counts(means: Floats, seeds: Sequence[int], agent: str, window: int) -> Floats:
    """``means`` has one leading element for each seed."""
    digest = blake2b(agent.encode(), digest_size=8).digest()
    key = (window, *np.frombuffer(digest, "<u4").tolist())
    streams = (np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key)) for seed in seeds)
    bounded = np.minimum(means, _UNLIMITED)
    if bounded[0].size > _FEW:
        counts = [stream.poisson(own) for stream, own in zip(streams, bounded, strict=True)]
        return np.array(counts, dtype=float)
    rows = zip(streams, bounded.reshape(len(seeds), -1).tolist(), strict=True)
    draws = [stream.poisson(mean) for stream, own in rows for mean in own]
    return np.array(draws, dtype=float).reshape(means.shape)


def serve(queues: Floats, arrivals: Floats, budgets: Floats) -> tuple[Floats, Floats]:
    """The jobs served in a window, and those left waiting. Unused budget is lost."""
    present = queues + arrivals
    served = np.minimum(present, budgets)
    return served, present - served
