"""Who sends which message to whom. Subscriptions, ACLs and the simulator all follow this table."""

from typing import NamedTuple

from flowprice_protocol import control, live, rounds, windows
from flowprice_protocol.base import Message
from flowprice_protocol.names import COORDINATOR, NODE, OPERATOR, SOURCE, VERIFIER, VIEWER, WORKER


class Route(NamedTuple):
    message: type[Message]
    senders: tuple[str, ...]
    receivers: tuple[str, ...]


_SOURCES = (SOURCE, WORKER)
_PLAYERS = (*_SOURCES, NODE)
_MEMBERS = (*_PLAYERS, VERIFIER)
_RESIDENTS = (*_PLAYERS, COORDINATOR)

ROUTES = (
    Route(control.Hello, _MEMBERS, (COORDINATOR,)),
    Route(control.Start, (COORDINATOR,), _MEMBERS),
    Route(rounds.Split, _SOURCES, (VERIFIER,)),
    Route(rounds.Seen, (VERIFIER,), (COORDINATOR,)),
    Route(rounds.Price, (NODE,), (*_SOURCES, COORDINATOR)),
    Route(rounds.Sensitivity, _SOURCES, (COORDINATOR,)),
    Route(rounds.Forecast, (COORDINATOR,), _PLAYERS),
    Route(rounds.Correction, _PLAYERS, (COORDINATOR,)),
    Route(rounds.Target, (COORDINATOR,), _PLAYERS),
    Route(rounds.Direction, _SOURCES, (NODE, COORDINATOR)),
    Route(rounds.Bound, (NODE,), (COORDINATOR,)),
    Route(windows.Traffic, _SOURCES, (NODE,)),
    Route(windows.Quote, (NODE,), (*_SOURCES, COORDINATOR)),
    Route(rounds.Commit, (COORDINATOR,), _MEMBERS),
    Route(control.Probe, (COORDINATOR,), _MEMBERS),
    Route(control.Status, _SOURCES, (NODE, COORDINATOR)),
    Route(control.Status, (NODE, VERIFIER), (*_SOURCES, COORDINATOR)),
    Route(control.Stop, (COORDINATOR,), _MEMBERS),
    Route(control.Goodbye, _MEMBERS, (COORDINATOR,)),
    Route(control.Goodbye, (COORDINATOR,), (VERIFIER,)),
    Route(live.Pulse, _RESIDENTS, (VERIFIER,)),
    Route(live.Call, (VERIFIER,), _RESIDENTS),
    Route(live.Account, _RESIDENTS, (VERIFIER,)),
    Route(live.Assignment, (VERIFIER,), _RESIDENTS),
    Route(live.Move, (VERIFIER,), _SOURCES),
    Route(live.Query, (VIEWER,), (VERIFIER,)),
    Route(live.Change, (OPERATOR,), (VERIFIER,)),
    Route(live.Answer, (VERIFIER,), (OPERATOR, VIEWER)),
    # A claim goes only to its own topic, where a second process with that name listens.
    Route(control.Claim, (*_MEMBERS, COORDINATOR), ()),
)

KINDS: dict[str, type[Message]] = {route.message.kind: route.message for route in ROUTES}
RECEIVERS: dict[tuple[str, str], tuple[str, ...]] = {
    (route.message.kind, sender): route.receivers for route in ROUTES for sender in route.senders
}
"""The roles that hear each kind of message from each role."""
