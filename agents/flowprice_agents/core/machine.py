"""What a transport needs of an agent: a state machine with no socket, clock or random source."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from flowprice_protocol.base import Message
from flowprice_protocol.control import Goodbye
from flowprice_protocol.routes import BUILT_IN


class Outcome(NamedTuple):
    """How a run ended for one agent."""

    failure: str | None = None
    traceback: str | None = None


class DurableState(Protocol):
    """What an agent needs after a restart. It is immutable; the agent makes a new one."""

    def to_bytes(self) -> bytes: ...


class Machine(ABC):
    """Each event returns the messages to send.

    After an event the transport first stores ``durable_state``, if that is a new object, and only
    then sends. It calls ``tick`` once ``wake_at`` has come.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.routing = BUILT_IN
        self.wake_at = math.inf
        self.durable_state: DurableState | None = None
        self.outcome: Outcome | None = None
        self.counts: Counter[str] = Counter()

    @abstractmethod
    def connected(self, now: float) -> list[Message]:
        """The link to the broker is up, for the first time or again."""

    @abstractmethod
    def receive(self, message: Message, now: float) -> list[Message]: ...

    @abstractmethod
    def tick(self, now: float) -> list[Message]: ...

    def shut_down(self, now: float) -> list[Message]:
        """The agent has been told to end."""
        return [Goodbye(run="", round=0, sender=self.name)]

    def tick_if_due(self, now: float) -> list[Message]:
        """For a timer that was set before ``wake_at`` was last put off."""
        return self.tick(now) if now >= self.wake_at else []


class AgentSpec(Protocol):
    """All that one agent is given. Every process of that agent is built from it."""

    @property
    def name(self) -> str: ...

    @property
    def needs_thread(self) -> bool:
        """Whether one event may compute for long enough to starve the connection."""

    def build(self, nonce: str, stored: bytes | None) -> Machine:
        """``nonce`` differs for every process; ``stored`` is the last durable state."""


Event = Callable[[float], list[Message]]
"""Something that happens to a machine at a given time, and the messages that it then sends."""


class NetworkModel(Protocol):
    """Injected network faults."""

    counts: Counter[str]

    def delays(self, sender: str, receiver: str) -> Sequence[float]:
        """The delay of each copy of one delivery: none if it is lost, two if it is duplicated."""
