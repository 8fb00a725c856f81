"""``flowprice run paper`` from start to exit, with the two versions taking turns."""

from collections.abc import Iterator
from functools import partial
from statistics import median

from benchmarks import released
from benchmarks.figures import Figure, timed


def measure(quick: bool) -> Iterator[Figure]:
    with released.versions() as versions:
        runs = [partial(each.run, "-m", "flowprice", "run", "paper") for each in versions]
        turns = [[timed(run)[0] for run in runs] for _ in range(1 if quick else 21)]
    ours, theirs = map(median, zip(*turns, strict=True))
    yield Figure("flowprice run paper", "s", ours, released.NAME, theirs, 0.7)
