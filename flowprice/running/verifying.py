"""The verifier as an agent of its own, for a cluster whose agents were started elsewhere."""

import asyncio
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import cast

from flowprice.infeasible import infeasible_result
from flowprice.result import Result
from flowprice.running.outcome import result_of
from flowprice.running.progress import ProgressLine
from flowprice.running.recorder import Recorder
from flowprice.running.standalone import AgentError, Post, attend
from flowprice.running.trace import Trace
from flowprice.scenario import Scenario
from flowprice_agents.member import Member, MemberBlueprint
from flowprice_agents.shell import Shell
from flowprice_agents.witness import WitnessRole, is_over
from flowprice_lab.faults.director import Cluster, FaultDirector
from flowprice_lab.faults.plan import FaultPlan
from flowprice_lab.rehearsal import Ending
from flowprice_protocol.control import Roster
from flowprice_protocol.names import NODE, SOURCE, role_of, short_name

# Only the other agents count these, and they report to no one.
_UNKNOWN_COUNTS = ("dropped", "duplicated", "resent", "probes")


def witness_run(
    scenario: Scenario,
    post: Post,
    trace_path: str | None,
    faults: tuple[FaultPlan, Cluster] | None = None,
) -> tuple[Result, str | None]:
    """The next run's result, and why the trace could not be written, if so.

    ``faults`` is a resolved plan, and the cluster that its events are done to.
    """
    if refusal := infeasible_result(scenario):
        return refusal, None
    line = ProgressLine()
    with ExitStack() as stack:
        stack.callback(line.clear)
        trace = stack.enter_context(closing(Trace(trace_path, scenario))) if trace_path else None
        recorder = Recorder(scenario, trace, line)
        director = FaultDirector(*faults, recorder) if faults else None
        blueprint = MemberBlueprint(WitnessRole(director or recorder), post.patience)
        watch = partial(_give_up_on_latecomers, post.patience)
        try:
            witness = cast("Member", attend(blueprint, post, until=is_over, beside=watch))
        except AgentError as error:
            failure: str | None = str(error)
        else:
            if not is_over(witness):
                raise KeyboardInterrupt
            failure = witness.outcome.failure if witness.outcome else None
            if witness.barrier:
                start = witness.barrier.start
                scenario = replace(scenario, settings=start.settings)
                if not _is_roster_of(start.roster, scenario):
                    failure = "the coordinator's roster is not that of the verifier's scenario"
    ending = Ending(failure, Counter())
    if director:
        ending = Ending(failure, director.counts, director.unreached)
    result = result_of(scenario, recorder, ending, "mqtt", planned_faults=director is not None)
    if result.faults:
        known = {name: n for name, n in result.faults.items() if name not in _UNKNOWN_COUNTS}
        result = result.model_copy(update={"faults": known})
    return result, trace.problem if trace else None


async def _give_up_on_latecomers(patience: float | None, shell: Shell) -> None:
    """A coordinator that stays waits for ever. Any other gives up first, and names the missing."""
    if patience is not None:
        await asyncio.sleep(2 * patience)
        if cast("Member", shell.machine).barrier is None:
            raise AgentError(f"not every agent joined within {2 * patience:g} s")
    await asyncio.Future()


def _is_roster_of(roster: Roster, scenario: Scenario) -> bool:
    network = scenario.network
    named = [short_name(agent) for agent in roster.sources if role_of(agent) == SOURCE]
    return (
        roster.nodes == [f"{NODE}/{name}" for name in network.node_names]
        and sum(roster.sources.values()) == len(network.source_names)
        and named in ([], list(network.source_names))
    )
