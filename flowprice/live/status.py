"""A live cluster's result: the split in effect, its certificate, and the state around it."""

import time
from typing import Any

import numpy as np

from flowprice.infeasible import infeasible_result
from flowprice.judge import judged_result
from flowprice.result import Result
from flowprice.scenario import Scenario
from flowprice.verifier import verify
from flowprice_agents.live.admission import Admission, held_loads
from flowprice_agents.live.ledger import Seat
from flowprice_agents.live.planning import Plan
from flowprice_agents.live.steward import Steward
from flowprice_agents.profiles import matrix, network_from
from flowprice_protocol.names import NODE, SOURCE, short_name
from flowprice_solver.arrays import Floats
from flowprice_solver.network import Network

_UNSETTLED = {
    "gathering": "Waiting for the agents to join.",
    "planning": "A new split is being planned; this is the one in effect.",
    "rolling_out": "A new split is being rolled out; this is the one in effect.",
}


def judge_plan(network: Network, flows: Floats, gap: float) -> str | None:
    failures = verify(network, flows, gap).verification.failures
    return f"the verifier rejects the plan: {failures[0].detail}" if failures else None


class Describer:
    """The costly part of a result is kept until the cluster changes."""

    def __init__(self) -> None:
        self._state: tuple[object, ...] = ()
        self._result = Result(status="not_converged", method="newton")

    def __call__(self, steward: Steward, now: float) -> str:
        return self.result(steward, now).to_json()

    def result(self, steward: Steward, now: float) -> Result:
        state = (steward.memory, steward.planner.plan, steward.phase, steward.planner.problem)
        if state != self._state:
            self._state, self._result = state, _result(steward)
        update: dict[str, Any] = {"live": _live(steward, now)}
        if steward.registry.is_alone:
            update |= {"status": "failed", "message": "No agent answers; this was the last split."}
        return self._result.model_copy(update=update)


def _result(steward: Steward) -> Result:
    plan, settings = steward.planner.plan, steward.blueprint.settings
    fields: dict[str, Any] = _in_effect(steward.seats) | {"transport": "mqtt"}
    if plan is None or steward.phase != "settled":
        stuck = steward.phase == "stuck"
        troubles = (f" {a}: {seat.trouble}." for a, seat in steward.seats.items() if seat.trouble)
        message = (
            f"No new split: {steward.planner.problem}." if stuck else _UNSETTLED[steward.phase]
        )
        return Result(
            status="failed" if stuck else "not_converged",
            method="newton",
            message=message + "".join(troubles),
            **fields,
        )
    planned = plan.admission.planned
    if not planned.hosts:
        empty = Result(status="not_converged", method="newton", message="No source is sending.")
        return empty.model_copy(update=fields | _shedding(steward, plan.admission))
    addresses = {name: node.address for name, node in planned.nodes.items() if node.address}
    scenario = Scenario(planned.network, settings, addresses, "live")
    flows = matrix(fields["flows"], planned.network.source_names, planned.network.node_names)
    result = judged_result(
        scenario, flows, converged=True, method="newton", rounds=plan.rounds, gap=plan.gap
    )
    fields |= _shedding(steward, plan.admission)
    sentences = (fields.get("message", result.message), _absences(steward))
    return result.model_copy(update=fields | {"message": " ".join(filter(None, sentences)) or None})


def _absences(steward: Steward) -> str | None:
    """An optimum of fewer members than its reader thinks must not pass in silence."""
    members = _members(steward).items()
    absent = [f"{name} ({each['state']})" for name, each in members if each["state"] != "present"]
    if not absent:
        return None
    more = f" and {len(absent) - 5:,} more" if len(absent) > 5 else ""
    held = sum(held_loads(steward.seats).values())
    kept = (
        f" Room is kept for {held:.6g} jobs/s that absent sources may still send." if held else ""
    )
    return f"Planned without {', '.join(absent[:5])}{more}.{kept}"


def _in_effect(seats: dict[str, Seat]) -> dict[str, Any]:
    """The present sources' flows, and what all traffic does to the nodes as they really are."""
    nodes = {short_name(a): seat.profile.node for a, seat in seats.items() if seat.profile.node}
    hosts = [seat for seat in seats.values() if seat.is_present]
    sources = {name: each for seat in hosts for name, each in seat.profile.sources.items()}
    if not nodes:
        return {"flows": {name: {} for name in sources}}
    network = network_from(sources, nodes)
    shares = {name: row for seat in hosts for name, row in seat.in_effect.items()}
    flows = matrix(shares, list(sources), list(nodes)) * network.demand.rates[:, None]
    held = held_loads(seats)
    loads = flows.sum(axis=0) + [held[node] for node in nodes]
    capacity = network.nodes.capacity
    fields: dict[str, Any] = {
        "flows": {
            name: {node: flow for node, flow in zip(nodes, row, strict=True) if node in each.routes}
            for (name, each), row in zip(sources.items(), flows.tolist(), strict=True)
        },
        "utilization": dict(zip(nodes, (loads / capacity).tolist(), strict=True)),
    }
    if (loads < capacity).all() and (flows < network.demand.routes.capacity).all():
        by_route = flows * (network.demand.routes.delay(flows) + network.nodes.delay(loads))
        delays = by_route.sum(axis=1) / np.maximum(flows.sum(axis=1), 1e-300)
        fields["objective"] = float(by_route.sum())
        fields["delays"] = dict(zip(sources, delays.tolist(), strict=True))
        fields["prices"] = dict(zip(nodes, network.nodes.marginal(loads).tolist(), strict=True))
    return fields


def _shedding(steward: Steward, admission: Admission) -> dict[str, Any]:
    """Why not all traffic is admitted, if it is not."""
    fields: dict[str, Any] = {}
    sentences = []
    if admission.share < 1:
        ceiling = f"{100 * steward.blueprint.ceiling:g}%"
        rate = admission.offered.network.demand.rates.sum() * (1 - admission.share)
        sentences.append(
            f"Admitting {admission.share:.2%} of every source's rate to stay under the ceiling "
            f"of {ceiling}, and shedding {rate:.6g} jobs/s."
        )
        overload = infeasible_result(Scenario(admission.offered.network))
        refusal = overload or infeasible_result(Scenario(admission.capped.network))
        if refusal and refusal.bottleneck:
            cause = refusal.bottleneck.message
            sentences.append(cause if overload else f"With capacities cut to {ceiling}: {cause}")
            fields = {"max_scale": refusal.max_scale, "bottleneck": refusal.bottleneck}
    rates = _rates(steward.seats)
    if stranded := [name for name in admission.stranded if rates.get(name)]:
        more = f" and {len(stranded) - 5:,} more" if len(stranded) > 5 else ""
        sentences.append(f"No node can serve {', '.join(stranded[:5])}{more}: all is shed.")
        fields.setdefault("max_scale", 0.0)
    return fields | {"status": "infeasible", "message": " ".join(sentences)} if sentences else {}


def _rates(seats: dict[str, Seat]) -> dict[str, float]:
    return {n: each.rate for seat in seats.values() for n, each in seat.profile.sources.items()}


def _live(steward: Steward, now: float) -> dict[str, Any]:
    plan, rates, wall_clock = steward.planner.plan, _rates(steward.seats), time.time()
    return {
        "phase": steward.phase,
        "epoch": steward.planner.epochs,
        "rounds": steward.planner.rounds,
        "steps": steward.steps,
        "gaps": steward.planner.latest.gaps if steward.planner.latest else [],
        "ceiling": steward.blueprint.ceiling,
        "admitted": plan.admission.share if plan else None,
        "rates": rates,
        "shed": _shed(plan, rates) if plan else {},
        "held": dict(held_loads(steward.seats)),
        "planned": _planned(plan, rates) if plan and steward.phase != "settled" else None,
        "members": _members(steward),
        "events": [
            event._asdict() | {"time": wall_clock - (now - event.time)} for event in steward.events
        ],
    }


def _shed(plan: Plan, rates: dict[str, float]) -> dict[str, float]:
    admission = plan.admission
    sending = (name for hosted in admission.planned.hosts.values() for name in hosted)
    shares = dict.fromkeys(sending, 1 - admission.share) | dict.fromkeys(admission.stranded, 1.0)
    return {name: shed for name, share in shares.items() if (shed := share * rates.get(name, 0))}


def _planned(plan: Plan, rates: dict[str, float]) -> dict[str, dict[str, float]]:
    return {
        name: {node: share * rates.get(name, 0.0) for node, share in row.items()}
        for rows in plan.shares.values()
        for name, row in rows.items()
    }


def _members(steward: Steward) -> dict[str, dict[str, Any]]:
    members: dict[str, dict[str, Any]] = {}
    for agent, seat in steward.seats.items():
        role = NODE if seat.profile.node else SOURCE
        is_drained = seat.is_present and short_name(agent) in seat.drained
        member = {"state": "drained" if is_drained else seat.presence, "trouble": seat.trouble}
        members[agent] = member | (
            {"capacity": node.capacity} if (node := seat.profile.node) else {}
        )
        for name in sorted(seat.drained):
            members.setdefault(f"{role}/{name}", {"state": "drained", "trouble": None})
    for agent in steward.blueprint.expected:
        members.setdefault(agent, {"state": "expected", "trouble": None})
    return members
