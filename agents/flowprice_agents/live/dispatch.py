"""Turning a verified plan into moves."""

import numpy as np

from flowprice_agents.live.admission import serving_nodes
from flowprice_agents.live.ledger import Seat, highest
from flowprice_agents.profiles import matrix
from flowprice_protocol.live import Move, Shares
from flowprice_protocol.names import VERIFIER
from flowprice_protocol.profiles import SourceProfile
from flowprice_solver.rollout import Traffic, safe_step


def lagging(seats: dict[str, Seat], plan: dict[str, Shares]) -> list[str]:
    """The agents that are present and have not been ordered all the way to the plan."""
    return [
        agent
        for agent, target in plan.items()
        if agent in seats and seats[agent].is_present and seats[agent].shares != target
    ]


def stepped(
    seats: dict[str, Seat], plan: dict[str, Shares], movers: list[str], ceiling: float
) -> dict[str, Seat]:
    """The new seats of those movers that have room for a step."""
    serving = serving_nodes(seats)
    sources = {n: each for seat in seats.values() for n, each in seat.profile.sources.items()}
    shares, reach, target = {}, {}, {}
    for agent, seat in seats.items():
        shares.update(seat.shares)
        reach.update(seat.reach)
        if agent in plan:
            # A plan may be older than the numbers. A row that no longer fits waits for the next.
            for name, source in seat.profile.sources.items():
                row = plan[agent].get(name, {})
                target[name] = row if _fits(source, row) else seat.shares.get(name, {})
    nodes = list(dict.fromkeys(n for rows in (reach, target) for row in rows.values() for n in row))
    names = list(sources)
    moving = {name for agent in movers for name in seats[agent].profile.sources}
    step = safe_step(
        Traffic(
            np.array([source.rate for source in sources.values()]),
            matrix(shares, names, nodes),
            matrix(reach, names, nodes),
        ),
        matrix(target, names, nodes),
        np.array([name in moving for name in names], dtype=bool),
        np.array([serving[node].capacity if node in serving else 0.0 for node in nodes]),
        ceiling,
    )
    rows = sparse_rows(names, nodes, step.tolist())
    ordered = {}
    for agent in movers:
        seat = seats[agent]
        own = {name: rows[name] for name in seat.profile.sources if name in rows}
        if own != seat.shares:
            ordered[agent] = reordered(seat).but(shares=own, reach=highest(seat.reach, own))
    return ordered


def reordered(seat: Seat) -> Seat:
    return seat.but(number=seat.number + 1, confirmed=False)


def move_for(agent: str, seats: dict[str, Seat]) -> Move:
    seat = seats[agent]
    used = {node for row in seat.shares.values() for node in row} if seat.steers else ()
    known = ((node, seats.get(f"node/{node}")) for node in sorted(used))
    addresses = {
        node: other.profile.node.address
        for node, other in known
        if other and other.profile.node and other.profile.node.address
    }
    return Move(
        run="",
        round=0,
        sender=VERIFIER,
        to=agent,
        life=seat.life,
        number=seat.number,
        shares=seat.shares,
        addresses=addresses,
    )


def sparse_rows(sources: list[str], nodes: list[str], values: list[list[float]]) -> Shares:
    """Only what is not zero, so that equal splits compare equal."""
    return {
        source: {node: value for node, value in zip(nodes, row, strict=True) if value}
        for source, row in zip(sources, values, strict=True)
        if any(row)
    }


def _fits(source: SourceProfile, row: dict[str, float]) -> bool:
    routes = source.routes
    return all(
        node in routes and source.rate * share < (routes[node].capacity or np.inf)
        for node, share in row.items()
    )
