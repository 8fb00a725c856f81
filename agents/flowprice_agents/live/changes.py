"""An operator's change, applied to the seats."""

import difflib
from collections.abc import Collection

from flowprice_agents.live.ledger import SMALLEST, Seat
from flowprice_protocol.live import Change
from flowprice_protocol.names import NODE, SOURCE, role_of, short_name
from flowprice_protocol.profiles import Profile, SourceProfile, Station


class Refusal(Exception):
    """The change makes no sense for this cluster. The message is for the operator."""


def changed(
    seats: dict[str, Seat], change: Change, expected: Collection[str]
) -> tuple[str, Seat | None]:
    """The agent that the change concerns, and its new seat; None if it is forgotten."""
    check_sense(change)
    if change.target in expected and change.target not in seats:
        raise Refusal(f"{change.target} has not joined the cluster")
    agent = _host(seats, change.target)
    seat, name = seats[agent], short_name(change.target)
    if change.forget:
        if seat.is_present:
            raise Refusal(f"{agent} is running; drain it, or stop it before it is forgotten")
        return agent, None
    if change.drained is not None:
        seat = seat.but(drained=seat.drained | {name} if change.drained else seat.drained - {name})
    station = change.model_dump(include={"capacity", "latency"}, exclude_none=True)
    if node := seat.profile.node:
        if change.rate is not None or change.route is not None:
            raise Refusal(f"{change.target} is a node; only a source has a rate and routes")
        return agent, seat.but(profile=Profile(node=node.model_copy(update=station)))
    source = _changed_source(seat.profile.sources[name], change, station, seats)
    return agent, seat.but(profile=Profile(sources=seat.profile.sources | {name: source}))


def check_sense(change: Change) -> None:
    """Refuse what would do other than it seems to, in any cluster."""
    given = change.model_dump(include={"rate", "capacity", "latency", "drained"}, exclude_none=True)
    if change.forget and (given or change.route):
        raise Refusal(f"{change.target}: a member that is forgotten takes no other change")
    if not (given or change.forget):
        raise Refusal(
            f"{change.target}: nothing to change; give a rate, capacity or latency, or drain"
        )
    if change.route and "drained" in given:
        raise Refusal(f"{change.target}: only a whole source or node can be drained, not a route")
    if change.route and given.keys().isdisjoint({"capacity", "latency"}):
        raise Refusal(f"{change.target}: a route has a capacity and a latency, but no rate")
    if change.rate and change.rate < SMALLEST:
        raise Refusal(f"{change.target}: a rate is 0, or at least {SMALLEST:g}")


def describe(change: Change) -> str:
    numbers = change.model_dump(include={"rate", "capacity", "latency"}, exclude_none=True)
    parts = [f"{key} {value:g}" for key, value in numbers.items()]
    if change.drained is not None:
        parts.append("drained" if change.drained else "restored")
    route = "" if change.route is None else f"route to {change.route}: "
    return "forgotten" if change.forget else route + ", ".join(parts)


def _changed_source(
    source: SourceProfile, change: Change, station: dict[str, float], seats: dict[str, Seat]
) -> SourceProfile:
    routes = source.routes
    if change.route is None and station:
        raise Refusal("a source has no capacity or latency of its own; name one of its routes")
    if change.route is not None:
        node = change.route
        if node not in routes and f"{NODE}/{node}" not in seats:
            node = node.removeprefix(f"{NODE}/")  # As a node is named everywhere else.
        if node not in routes:
            _host(seats, f"{NODE}/{node}")
        routes = routes | {node: routes.get(node, Station()).model_copy(update=station)}
    return SourceProfile(rate=source.rate if change.rate is None else change.rate, routes=routes)


def _host(seats: dict[str, Seat], target: str) -> str:
    hosts = {agent: agent for agent in seats if role_of(agent) == NODE}
    for agent, seat in seats.items():
        hosts |= {f"{SOURCE}/{name}": agent for name in seat.profile.sources}
    if target in hosts:
        return hosts[target]
    named = [each for each in hosts if short_name(each) == target]
    close = named or difflib.get_close_matches(target, list(hosts)[:2000], n=1)
    hint = f"did you mean {close[0]!r}?" if close else "name a source/NAME or a node/NAME"
    raise Refusal(f"the cluster has no {target!r}; {hint}")
