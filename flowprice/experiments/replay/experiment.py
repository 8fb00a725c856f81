"""The replay experiment: the live agents and every rival, on the same jobs from a demand file."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import TypeVar

from flowprice.errors import InputError
from flowprice.experiments.batch import answers
from flowprice.experiments.replay.policies import OURS, Conditions, Form, Seed
from flowprice.experiments.replay.result import ReplayResult
from flowprice.experiments.replay.run import Run
from flowprice.experiments.replay.summary import summary, timeline
from flowprice_solver.network import Network

DEFAULT_SEEDS, MOST_SEEDS = 3, 100
MOST_SOURCES, MOST_PAIRS = 200, 2000

_Key = TypeVar("_Key")


def check_size(network: Network) -> None:
    sources, nodes = network.demand.reachable.shape
    if sources > MOST_SOURCES or sources * nodes > MOST_PAIRS:
        raise InputError(
            f"a replay runs every agent, so it takes at most {MOST_SOURCES} sources and "
            f"{MOST_PAIRS:,} pairs of a source and a node, not {sources:,} and {sources * nodes:,}"
        )


def replay(
    given: Conditions,
    forms: Mapping[str, Sequence[Form]],
    *,
    scenario: str = "scenario",
    demand: str = "demand",
    seed: int = 0,
    seeds: int = DEFAULT_SEEDS,
    processes: int = 1,
    notes: Sequence[str] = (),
    announce: Callable[[str], None] = lambda stage: None,
) -> ReplayResult:
    """Each policy's forms are tried on jobs of their own, and the best is measured on others."""

    def run_all(stage: str, tasks: Mapping[_Key, tuple[Form, Seed]]) -> dict[_Key, Run]:
        done: dict[_Key, Run] = {}
        with closing(answers(partial(_run, given), tasks.values(), processes)) as results:
            for key in tasks:
                announce(f"{stage}: run {len(done) + 1} of {len(tasks)}")
                done[key] = next(results)
        return done

    choices = [form for each in forms.values() if len(each) > 1 for form in each]
    tried = run_all("tuning", {id(form): (form, (seed, 0)) for form in choices})
    means = {key: run.statistics.get("mean", 0.0) for key, run in tried.items()}
    best = {name: min(each, key=lambda f: means.get(id(f), 0.0)) for name, each in forms.items()}
    numbers = range(1, seeds + 1)
    done = run_all("measuring", {(p, n): (best[p], (seed, n)) for p in best for n in numbers})
    runs = {name: [done[name, number] for number in numbers] for name in best}
    policies = {}
    for name, form in best.items():
        count = len(forms[name])
        variant = form.variant + f" (the best of {count} tried)" * (count > 1)
        ours = runs.get(OURS, [])
        policies[name] = summary(runs[name], ours, variant, given.network.source_names)
    return ReplayResult(
        scenario=scenario,
        demand=demand,
        seed=seed,
        seeds=seeds,
        seconds=given.seconds,
        start=given.workload.start,
        speed=given.workload.speed,
        load=given.workload.load,
        policies=policies,
        timeline=timeline(given, runs),
        notes=list(notes),
    )


def _run(given: Conditions, task: tuple[Form, Seed]) -> Run:
    form, seed = task
    return form.run(given, seed)
