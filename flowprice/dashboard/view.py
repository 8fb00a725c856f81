"""What the page shows of a result, cut to a size that a browser can redraw every second."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from pydantic_core import to_json

from flowprice.result import Result
from flowprice_protocol.names import NODE, SOURCE, role_of, short_name

MAX_SOURCES = 1000
MAX_FLOWS = 20_000
_DRAWN_SOURCES = 12
# A flow below this share of its source's rate is not worth a pixel.
_NEGLIGIBLE = 1e-6

Flows = Mapping[str, Mapping[str, float]]


def view_json(result: Result, cluster: str) -> str:
    live = result.live or {}
    rates, shed = live["rates"], live["shed"]
    planned = live["planned"]
    if planned is not None:  # The plan may be older than a source's departure.
        planned = {name: planned.get(name, {}) for name in result.flows}
    carried = sum(_by_node(result.flows).values())
    by_rate = sorted(rates, key=lambda name: -rates[name])
    nodes = _nodes(result, planned)
    view = {
        "cluster": cluster,
        "status": result.status,
        "message": result.message,
        "checks": len(result.verification.checks),
        "gap": result.gap,
        "delay": result.objective / carried if result.objective and carried else None,
        "offered": sum(rates[name] for name in result.flows if _state(result, name) == "present"),
        "shed": sum(shed.values()),
        "held": sum(live["held"].values()),
        "stranded": sum(part >= rates[name] for name, part in shed.items()),
        "capacity": sum(node["capacity"] for node in nodes if node["state"] == "present"),
        "nodes": nodes,
        "sources": _sources(result, planned, by_rate),
        "sourceCount": len(rates),
        "streams": _streams(result, by_rate),
        "members": [{"name": name} | member for name, member in live["members"].items()],
    }
    copied = ("phase", "epoch", "rounds", "steps", "gaps", "ceiling", "admitted", "events")
    return to_json(view | {key: live[key] for key in copied}, inf_nan_mode="null").decode()


def _by_node(flows: Flows) -> dict[str, float]:
    loads: Counter[str] = Counter()
    for row in flows.values():
        loads.update(row)
    return dict(loads)


def _nodes(result: Result, planned: Flows | None) -> list[dict[str, Any]]:
    live, planned_loads = result.live or {}, _by_node(planned or {})
    nodes = []
    for agent, member in live["members"].items():
        if role_of(agent) == NODE and (capacity := member.get("capacity")):
            name = short_name(agent)
            held = live["held"].get(name, 0.0)
            goal = (planned_loads.get(name, 0.0) + held) / capacity
            node = {
                "name": name,
                "state": member["state"],
                "capacity": capacity,
                "utilization": result.utilization.get(name, 0.0),
                "planned": None if planned is None else goal,
                "held": held,
                "price": result.prices.get(name),
                "limiting": bool(result.bottleneck and name in result.bottleneck.nodes),
            }
            nodes.append(node)
    return nodes


def _sources(result: Result, planned: Flows | None, by_rate: list[str]) -> list[dict[str, Any]]:
    """The largest, in the cluster's order. Flows are pairs, as JavaScript reorders keys."""
    live, room = result.live or {}, MAX_FLOWS
    sources = {}
    for name in by_rate[:MAX_SOURCES]:
        rate = live["rates"][name]
        flows = _significant(result.flows.get(name, {}), rate)
        goal = None if planned is None else _significant(planned.get(name, {}), rate)
        if (room := room - len(flows) - len(goal or ())) < 0:
            break
        sources[name] = {
            "name": name,
            "state": _state(result, name),
            "isHeard": name in result.flows,
            "rate": rate,
            "shed": live["shed"].get(name, 0.0),
            "delay": result.delays.get(name) if flows else None,
            "flows": flows,
            "planned": goal if goal is not None and _differ(flows, goal, rate) else None,
        }
    return [sources[name] for name in live["rates"] if name in sources]


def _state(result: Result, source: str) -> str:
    """A source that a worker hosts is not a member itself."""
    if member := (result.live or {})["members"].get(f"{SOURCE}/{source}"):
        return str(member["state"])
    return "present" if source in result.flows else "absent"


def _streams(result: Result, by_rate: list[str]) -> list[dict[str, Any]]:
    """For the diagram: the largest sources, and all others as one."""
    live = result.live or {}
    names = [name for name in by_rate if name in result.flows]
    alone = set(names if len(names) <= _DRAWN_SOURCES else names[: _DRAWN_SOURCES - 1])
    groups = [(name, [name]) for name in result.flows if name in alone]
    if others := [name for name in names if name not in alone]:
        groups.append((f"{len(others):,} others", others))
    return [
        {
            "name": label,
            "shed": sum(_unsent(result, name) for name in group),
            "flows": _significant(
                _by_node({name: result.flows[name] for name in group}),
                sum(live["rates"][name] for name in group),
            ),
        }
        for label, group in groups
    ]


def _unsent(result: Result, source: str) -> float:
    """Until a plan that sheds is in effect, the source still sends some of what it will shed."""
    live = result.live or {}
    left = live["rates"][source] - sum(result.flows[source].values())
    return float(max(min(live["shed"].get(source, 0.0), left), 0.0))


def _significant(row: Mapping[str, float], rate: float) -> list[tuple[str, float]]:
    return [(node, flow) for node, flow in row.items() if flow > _NEGLIGIBLE * rate]


def _differ(flows: list[tuple[str, float]], goal: list[tuple[str, float]], rate: float) -> bool:
    now, then = dict(flows), dict(goal)
    return any(abs(now.get(n, 0.0) - then.get(n, 0.0)) > _NEGLIGIBLE * rate for n in now | then)
