"""From the end of a run to its result."""

from collections import Counter
from typing import Any

import numpy as np

from flowprice.judge import judged_result
from flowprice.result import Result
from flowprice.running.recorder import Recorder
from flowprice.scenario import Scenario
from flowprice_lab.rehearsal import Ending

_REJECTIONS = ("malformed", "oversized", "non_finite", "foreign", "newer_version")
_RENAMED = {"kill": "kills", "pause": "pauses", "partition": "partitions", "restart": "restarts"}
_ALWAYS_SHOWN = ("dropped", "duplicated", "restarts", "resent", "probes")
_SHOWN_IF_ANY = ("delayed", "kills", "pauses", "partitions", "cut_off", "reconnects", "stale")
_LATENCY_ONLY = (
    " Algorithm 1 also needs a capacity on every route: on latency alone, a best response is all "
    "or nothing and never settles."
)


def result_of(
    scenario: Scenario, recorder: Recorder, ending: Ending, transport: str, *, planned_faults: bool
) -> Result:
    """A failed run keeps its last committed split."""
    method, last = scenario.settings.method, recorder.last
    fields: dict[str, Any] = {"transport": transport, "events": recorder.events or None}
    if ending.counts["messages"]:
        fields["messages"] = ending.counts["messages"]
    troubled = any(ending.counts[name] for name in (*_REJECTIONS, "reconnects"))
    if planned_faults or troubled or recorder.events:
        fields["faults"] = _faults(ending, recorder)
    if ending.failure:
        stop = "" if ending.failure.endswith((".", "?")) else "."
        fields |= {"status": "failed", "message": f"{ending.failure}{stop}"}
    if last is None:
        return Result(method=method, **fields)
    commit = last.commit
    if commit.reason and not ending.failure:
        fields["message"] = commit.reason + _latency_only_note(scenario)
    return judged_result(
        scenario,
        last.flows,
        converged=commit.verdict == "converged",
        method=method,
        rounds=commit.round,
        gap=commit.gap,
        prices=None if commit.prices is None else np.array(commit.prices),
        seconds=last.snapshot.time,
        history=recorder.history,
        **fields,
    )


def _faults(ending: Ending, recorder: Recorder) -> dict[str, int | float]:
    counts = Counter({_RENAMED.get(name, name): count for name, count in ending.counts.items()})
    faults: dict[str, int | float] = {name: counts[name] for name in _ALWAYS_SHOWN}
    counts["events_not_reached"] = ending.unreached_events
    optional = (*_SHOWN_IF_ANY, *_REJECTIONS, "runs_restarted", "events_not_reached")
    faults |= {name: counts[name] for name in optional if counts[name]}
    if (last := recorder.last) and last.commit.round:
        unhindered = (last.commit.round + 1) * recorder.fastest_round
        faults["seconds_lost"] = round(max(0.0, last.snapshot.time - unhindered), 6)
    return faults


def _latency_only_note(scenario: Scenario) -> str:
    demand = scenario.network.demand
    uncapped = demand.reachable & np.isinf(demand.routes.capacity)
    return _LATENCY_ONLY if scenario.settings.method == "algorithm1" and uncapped.any() else ""
