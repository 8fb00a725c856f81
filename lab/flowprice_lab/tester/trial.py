"""One seed's trial: a clean run, the same run under faults, and the verdict on both."""

import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Literal

import numpy as np
from threadpoolctl import ThreadpoolController

from flowprice_lab.faults.plan import FaultPlan
from flowprice_lab.tester.cases import Extent, Ordeal, Stage, draw_ordeal, draw_stage
from flowprice_lab.tester.harness import Harness
from flowprice_lab.tester.invariants import Inspector
from flowprice_protocol.names import BROKER, COORDINATOR, VERIFIER
from flowprice_solver import central

_ROUNDING = 1e-11
_BLAS = ThreadpoolController()


@dataclass
class Trial:
    """``story`` tells what was drawn and what happened, a line at a time."""

    seed: int
    ending: Literal["finished", "failed_clearly", "violated"] = "violated"
    violation: str | None = None
    counts: Counter[str] = field(default_factory=Counter)
    story: list[str] = field(default_factory=list)


def run_trial(seed: int) -> Trial:
    """The same seed gives the same trial."""
    return guarded(_try, seed)


def guarded(attempt: Callable[[Trial, Random], str | None], seed: int) -> Trial:
    """The trial that ``attempt`` fills in. It returns a violation, and a crash is one too."""
    trial = Trial(seed)
    try:
        with _BLAS.limit(limits=1):
            trial.violation = attempt(trial, Random(seed))
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        trial.violation = f"no crash: {error!r} at {Path(frame.filename).name}:{frame.lineno}"
    return trial


def _try(trial: Trial, random: Random) -> str | None:
    stage = draw_stage(random)
    trial.story.append(str(stage))
    clean = Inspector(stage)
    harness = Harness(stage, Ordeal(FaultPlan()), clean)
    failure = harness.run()
    if failure or clean.last is None:
        clean.fail("finishes", f"{failure}")
    elif clean.last.verdict == "converged":
        _check_optimum(stage, clean, clean.last.round)
    if clean.violation or clean.last is None:
        trial.story += harness.story
        return f"{clean.violation} (with no faults)"

    extent = Extent(clean.last.round, harness.moments["stored"], harness.moments["sent"])
    ordeal = draw_ordeal(random, stage.troupe, extent)
    trial.story.append(f"plan {ordeal.plan.model_dump_json(by_alias=True, exclude_defaults=True)}")
    inspector = Inspector(stage, clean)
    harness = Harness(stage, ordeal, inspector)
    try:
        failure = harness.run()
    finally:
        trial.story += harness.story
        trial.counts = harness.counts
    if failure:
        trial.story.append(f"failure: {failure}")
        _check_failure(failure, harness.struck, ordeal, inspector)
    elif not inspector.last or (inspector.last.round, inspector.last.verdict) != (
        clean.last.round,
        clean.last.verdict,
    ):
        inspector.fail("same flows", "the run does not end as the clean run does")
    if not inspector.violation:
        trial.ending = "failed_clearly" if failure else "finished"
    return inspector.violation


def _check_optimum(stage: Stage, clean: Inspector, last_round: int) -> None:
    network, flows = stage.network, clean.splits[last_round]
    objective = network.objective(flows)
    best = network.objective(central.solve(network).flows)
    placed = np.allclose(flows.sum(axis=1), network.demand.rates, rtol=1e-9, atol=0)
    if not placed or objective - best > (stage.settings.gap + _ROUNDING) * objective:
        clean.fail("optimal", f"converged at {objective!r}, and the optimum is {best!r}")


def _check_failure(failure: str, struck: set[str], ordeal: Ordeal, inspector: Inspector) -> None:
    if not struck:
        inspector.fail("finishes", f"every fault has healed, and yet {failure}")
        return
    # The verifier cannot tell a silent coordinator from a dead broker, or from a lost last word.
    if BROKER in struck or ordeal.spare != VERIFIER:
        struck = struck | {COORDINATOR}
    if not any(name in failure for name in struck):
        inspector.fail("clear failure", f"{', '.join(sorted(struck))} stayed down, but {failure}")
