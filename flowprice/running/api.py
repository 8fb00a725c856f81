"""``flowprice.run``: start the agents, converge and verify."""

import os
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from flowprice.display import check_outputs
from flowprice.errors import InputError
from flowprice.faults import PlanSource, resolved
from flowprice.infeasible import infeasible_result
from flowprice.options import broker_address
from flowprice.result import Result
from flowprice.running.casting import NoStartError, cast_for
from flowprice.running.launch import MAX_RESTARTS, Launch, Transport
from flowprice.running.outcome import result_of
from flowprice.running.recorder import Progress, Recorder
from flowprice.running.trace import Trace
from flowprice.scenario import Scenario, ScenarioSource, load
from flowprice.settings import with_settings
from flowprice_agents.cast import Cast


def run(
    scenario: ScenarioSource,
    *,
    transport: Transport = "mqtt",
    broker: str | None = None,
    faults: PlanSource = None,
    trace: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    max_restarts: int = MAX_RESTARTS,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Run the agents until they converge, and judge their split.

    ``settings`` (``method``, ``gap``, ``deadline``, ...) replace the scenario's own. ``progress``
    is called with each round's snapshot and each event. Bad input raises InputError; every other
    outcome is the result's ``status``.
    """
    check_outputs(Namespace(scenario=scenario, faults=faults, trace=trace))
    loaded = with_settings(load(scenario), **settings)
    address = None if broker is None else broker_address(broker)

    def launch_for(troupe: Cast) -> Launch:
        plan = resolved(faults, troupe, own_broker=address is None)
        return Launch(transport, address, plan, cluster, max_restarts)

    result, problem = run_scenario(loaded, launch_for, workers, trace, progress)
    if problem:
        raise InputError(problem)
    return result


def run_scenario(
    scenario: Scenario,
    launch_for: Callable[[Cast], Launch],
    workers: int | None,
    trace_path: str | os.PathLike[str] | None,
    progress: Progress | None,
) -> tuple[Result, str | None]:
    """The result, and why the trace could not be written, if so."""
    if refusal := infeasible_result(scenario):
        return refusal, None
    try:
        troupe = cast_for(scenario, workers)
    except NoStartError as error:
        return Result(status="not_converged", method="algorithm1", message=str(error)), None
    launch = launch_for(troupe)
    with ExitStack() as stack:
        trace = stack.enter_context(closing(Trace(trace_path, scenario))) if trace_path else None
        recorder = Recorder(scenario, trace, progress)
        ending = launch.carry(troupe, scenario.settings, recorder)
    planned = not launch.plan.is_calm
    result = result_of(scenario, recorder, ending, launch.transport, planned_faults=planned)
    return result, trace.problem if trace else None
