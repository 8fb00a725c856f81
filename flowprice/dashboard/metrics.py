"""A live cluster's result in the Prometheus text format."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, get_args

from flowprice.result import Result, Status
from flowprice_agents.live.steward import Phase
from flowprice_protocol.names import NODE, role_of, short_name

TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_SERIES = 10_000
_MEMBER_STATES = ("present", "drained", "evicted", "left", "expected")
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

Samples = list[tuple[dict[str, str], float]]


class Family(NamedTuple):
    """A name that ends in ``_total`` is a counter's, and any other a gauge's."""

    name: str
    help: str
    samples: Samples


def exposition(result: Result, cluster: str) -> str:
    live = result.live or {}
    families = [
        Family("cluster_info", "The name of the cluster.", [({"cluster": cluster}, 1)]),
        *_cluster(result, live),
        *_members(live["members"]),
        *_nodes(result, live),
        *_sources(result, live),
    ]
    omitted = sum(len(each.samples) for each in families if len(each.samples) > MAX_SERIES)
    families.append(
        Family("omitted_series", f"Series of metrics that have over {MAX_SERIES}.", _one(omitted))
    )
    return "".join(
        f"{line}\n"
        for family in families
        if 0 < len(family.samples) <= MAX_SERIES
        for line in _lines(family)
    )


def _cluster(result: Result, live: Mapping[str, Any]) -> list[Family]:
    statuses = _one_of("status", get_args(Status), result.status)
    phases = _one_of("phase", get_args(Phase), live["phase"])
    verified = result.verification.passed and result.status != "failed"
    return [
        Family("status", "1 for the status of the result.", statuses),
        Family("phase", "1 for the phase that the cluster is in.", phases),
        Family("verified", "1 if a verified plan is in effect.", _one(verified)),
        Family("epochs_total", "Plans begun.", _one(live["epoch"])),
        Family("rounds_total", "Rounds played.", _one(live["rounds"])),
        Family("rollout_steps_total", "Rollout steps ordered.", _one(live["steps"])),
        Family("gap_ratio", "Relative optimality gap of the plan in effect.", _one(result.gap)),
        Family("objective_jobs", "Total delay, as mean jobs in flight.", _one(result.objective)),
        Family("ceiling_ratio", "Utilization under which demand must fit.", _one(live["ceiling"])),
        Family("admitted_ratio", "Share of every rate that is admitted.", _one(live["admitted"])),
    ]


def _members(members: Mapping[str, Mapping[str, Any]]) -> list[Family]:
    counts = Counter(member["state"] for member in members.values())
    by_state = {state: counts[state] for state in _MEMBER_STATES}
    up = {name: member["state"] in ("present", "drained") for name, member in members.items()}
    troubled = {name: bool(member["trouble"]) for name, member in members.items()}
    return [
        Family("members", "Members in each state.", _by("state", by_state)),
        Family("member_up", "1 if the member is present or drained.", _by("member", up)),
        Family("member_troubled", "1 if it cannot steer its proxy.", _by("member", troubled)),
    ]


def _nodes(result: Result, live: Mapping[str, Any]) -> list[Family]:
    capacities = {
        short_name(agent): member["capacity"]
        for agent, member in live["members"].items()
        if role_of(agent) == NODE and "capacity" in member
    }
    held = {name: live["held"].get(name, 0.0) for name in capacities}
    by_node = [
        ("capacity_jobs_per_second", "Capacity of the node.", capacities),
        ("utilization_ratio", "Load of the split in effect over capacity.", result.utilization),
        ("price_seconds", "Total delay that one more job adds at the node.", result.prices),
        ("held_jobs_per_second", "Load that absent sources may still be sending.", held),
    ]
    return [Family(f"node_{name}", text, _by("node", values)) for name, text, values in by_node]


def _sources(result: Result, live: Mapping[str, Any]) -> list[Family]:
    shed = {name: live["shed"].get(name, 0.0) for name in live["rates"]}
    by_source = [
        ("rate_jobs_per_second", "Rate that the source offers.", live["rates"]),
        ("shed_jobs_per_second", "Rate that is not admitted.", shed),
        ("delay_seconds", "Mean delay of the source's jobs, by the model.", result.delays),
    ]
    flows: Samples = [
        ({"source": source, "node": node}, flow)
        for source, row in result.flows.items()
        for node, flow in row.items()
    ]
    return [
        *(Family(f"source_{name}", text, _by("source", each)) for name, text, each in by_source),
        Family("flow_jobs_per_second", "Flow in effect on the route.", flows),
    ]


def _one(value: float | None) -> Samples:
    return [] if value is None else [({}, value)]


def _by(label: str, values: Mapping[str, float]) -> Samples:
    return [({label: name}, value) for name, value in values.items()]


def _one_of(label: str, choices: Iterable[str], current: str) -> Samples:
    return _by(label, {choice: choice == current for choice in choices})


def _lines(family: Family) -> Iterator[str]:
    name = f"flowprice_{family.name}"
    yield f"# HELP {name} {family.help}"
    yield f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in family.samples:
        pairs = ",".join(f'{label}="{text.translate(_ESCAPES)}"' for label, text in labels.items())
        yield f"{name}{{{pairs}}} {_number(value)}" if pairs else f"{name} {_number(value)}"


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value)).removesuffix(".0")
    return "NaN" if math.isnan(value) else "+Inf" if value > 0 else "-Inf"
