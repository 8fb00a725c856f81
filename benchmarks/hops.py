"""Virtual time until ``newton`` has proved its answer, with 20 ms for every delivery."""

import json
from collections.abc import Iterator
from statistics import mean, median

import flowprice
from benchmarks import released
from benchmarks.figures import BenchmarkError, Figure
from flowprice.scenario.families import FAMILIES, generate

_SIZES = [(5, 3), (20, 5), (60, 10), (300, 20), (2000, 50)]
_PROGRAM = """
import json, sys, flowprice
faults = {"network": {"latency": "20ms"}}
results = (flowprice.run(file, transport="sim", faults=faults) for file in sys.argv[1:])
print(json.dumps([(each.status, each.rounds, each.seconds) for each in results]))
"""


def measure(quick: bool) -> Iterator[Figure]:
    cases = [(*_SIZES[0], 0)] if quick else [(*size, seed) for size in _SIZES for seed in range(3)]
    figures = []
    with released.versions() as (current, old):
        files = [current.folder / f"{number}.json" for number in range(len(cases))]
        for family in ["plain", "geo"] if quick else FAMILIES:
            for file, (sources, nodes, seed) in zip(files, cases, strict=True):
                network = generate(sources, nodes, 0.8, family, seed)
                flowprice.save(flowprice.Scenario(network), file)
            runs = [each.start("-c", _PROGRAM, *files) for each in (current, old)]
            (rounds, ours), (old_rounds, theirs) = (_means(released.output_of(x)) for x in runs)
            note = f"{rounds:.1f} rounds against {old_rounds:.1f}"
            figures.append(Figure(family, "s", ours, released.NAME, theirs, note=note))
            yield figures[-1]
    ratio = median(figure.ratio for figure in figures)
    yield Figure("the median family", "of the time", ratio, released.NAME, 1.0, 0.6)


def _means(output: str) -> tuple[float, float]:
    statuses, rounds, seconds = zip(*json.loads(output.splitlines()[-1]), strict=True)
    if set(statuses) != {"optimal"}:
        raise BenchmarkError(f"not every run ended optimal: {', '.join(statuses)}")
    return mean(rounds), mean(seconds)
