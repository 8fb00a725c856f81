"""Messages of a live cluster: membership, planning, rollout and the operator's requests.

They belong to no run: ``run`` is empty and ``round`` is 0. Their validators are built on first
use, so that other runs do not pay for them.
"""

from typing import Annotated

from pydantic import Field

from flowprice_protocol.base import (
    LARGE_PAYLOAD,
    Addressed,
    Amount,
    Message,
    Round,
    Share,
    Text,
)
from flowprice_protocol.control import Roster
from flowprice_protocol.names import Name, Token
from flowprice_protocol.profiles import Capacity, Latency, Profile, Rate
from flowprice_protocol.settings import Settings

Shares = Annotated[
    dict[Name, dict[Name, Share]],
    Field(description="Source -> node -> share of the source's rate. What is left over is shed."),
]


class Pulse(Message, defer_build=True):
    """A member is alive. It also answers an assignment or a move with one."""

    kind = "pulse"

    life: Token = Field(description="Differs for each process of this member.")
    digest: Token = Field(description="Changes whenever the member's numbers do.")
    epoch: Token = Field("", description="The epoch that it was last assigned.")
    moved: Round = Field(0, description="The number of the last move that is in effect.")
    trouble: Text | None = Field(None, description="Why its proxy does not follow.")
    leaving: bool = False


class Call(Addressed, defer_build=True):
    """The verifier asks a member for its account."""

    kind = "call"

    call: Token
    interval: float = Field(ge=1e-3, le=1e7, description="Seconds between pulses from now on.")


class Account(Pulse):
    """A member's numbers and the split it has in effect. Only this admits it to the cluster."""

    kind = "account"
    size_limit = LARGE_PAYLOAD

    call: Token
    profile: Profile
    steers: bool = Field(False, description="Whether a proxy would go on sending without it.")
    shares: Shares | None = Field(None, description="Absent if it has no record of a move.")
    accepted: Round = Field(0, description="The number of the last move that it accepted.")
    pending: Shares | None = Field(None, description="That move, while it may be partly in effect.")


class Assignment(Addressed, defer_build=True):
    """Opens an epoch: one run that plans a split. Each member is told only its own numbers."""

    kind = "assignment"
    size_limit = LARGE_PAYLOAD

    life: Token = Field(description="The verifier's.")
    number: Round
    profile: Profile | None = None
    start: dict[Name, dict[Name, Amount]] | None = Field(None, description="Flows to start near.")
    roster: Roster | None = Field(None, description="For the coordinator, as is ``settings``.")
    settings: Settings | None = None

    @property
    def epoch(self) -> str:
        return f"{self.life[:16]}.{self.number}"


class Move(Addressed, defer_build=True):
    """Put these shares into effect. It is safe whichever other sources have moved."""

    kind = "move"
    size_limit = LARGE_PAYLOAD

    life: Token = Field(description="Only this process of the source may obey.")
    number: Round = Field(description="A source ignores a move that is not its highest yet.")
    shares: Shares
    addresses: dict[Name, Name] = Field(description="host:port by node, for a proxy.")


class Query(Message, defer_build=True):
    """Asks for the cluster's result."""

    kind = "query"

    request: Token


class Change(Message, defer_build=True):
    """The operator changes one source, node or route. A repeated ``request`` is applied once."""

    kind = "change"

    request: Token
    target: Name = Field(description="source/NAME or node/NAME.")
    route: Name | None = Field(None, description="The node at the end of one of a source's routes.")
    rate: Rate | None = None
    capacity: Capacity | None = None
    latency: Latency | None = None
    drained: bool | None = None
    forget: bool = Field(False, description="An absent member is gone for good, traffic and all.")


class Answer(Addressed, defer_build=True):
    """The verifier's answer to a query or a change."""

    kind = "answer"
    size_limit = LARGE_PAYLOAD

    request: Token
    refusal: Text | None = None
    early: bool = Field(False, description="Members are still joining, so ask again.")
    result: str | None = Field(None, description="The result document, as JSON.")
