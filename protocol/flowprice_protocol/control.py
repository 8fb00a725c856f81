"""Messages that start a run, recover what was lost, and end it."""

from functools import cached_property
from typing import Annotated

from pydantic import Field

from flowprice_protocol.base import Message, Names, Record, Text
from flowprice_protocol.names import VERIFIER, Name, Token
from flowprice_protocol.settings import Settings


class Roster(Record):
    """The members of a run. Vectors follow the order of ``nodes``, and sums that of both."""

    nodes: Annotated[Names, Field(min_length=1)]
    sources: Annotated[dict[Name, Annotated[int, Field(ge=1)]], Field(min_length=1)]
    """Each source or worker, with the number of sources it hosts."""

    @cached_property
    def members(self) -> tuple[str, ...]:
        return (*self.sources, *self.nodes, VERIFIER)


class Hello(Message):
    """A member that is not in ``run`` offers to join. With no run, it asks to be probed."""

    kind = "hello"

    ticket: Token = Field(description="Good for one start, so that an old start is never obeyed.")
    echo: float | None = Field(None, description="The clock of the probe that this answers.")


class Start(Message):
    """The coordinator opens a run."""

    kind = "start"

    roster: Roster
    settings: Settings
    tickets: dict[Name, Token]


class Waiting(Message):
    """Says what its sender lacks. Whoever is named in ``missing`` sends that message again."""

    awaiting: Token = Field(description="A kind of message; empty if there is nothing to wait for.")
    missing: Names
    answered: float | None = Field(
        None, description="The clock of the last probe that every member had answered by this one."
    )


class Probe(Waiting):
    """The coordinator has waited longer than the measured round trip allows."""

    kind = "probe"

    clock: float = Field(description="The coordinator's own time, to be echoed.")


class Status(Waiting):
    """A member answers a probe, or has just reconnected."""

    kind = "status"

    echo: float | None = Field(None, description="The clock of the probe that this answers.")
    trouble: Text | None = Field(None, description="Why this member cannot go on.")


class Stop(Message):
    """The run is over."""

    kind = "stop"

    failure: Text | None = Field(None, description="Who or what ended it before its last round.")


class Goodbye(Message):
    """An agent was told to end."""

    kind = "goodbye"


class Claim(Message):
    """A process claims its name. Of two with one name, the one that started later exits."""

    kind = "claim"

    instance: Token
    since: float = Field(description="When the process started, in seconds since 1970.")
    rival: Token | None = Field(
        None, description="The instance that this answers. A replayed claim thus ends no one."
    )
