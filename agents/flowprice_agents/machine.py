"""What a transport needs of an agent: a state machine with no socket, clock or random source."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from typing import NamedTuple, Protocol

from flowprice_protocol.base import Message
from flowprice_protocol.control import Goodbye


class Outcome(NamedTuple):
    """How a run ended for one agent."""

    failure: str | None = None


class Memory(Protocol):
    """What an agent must not forget. It never changes; the agent makes a new one."""

    def to_bytes(self) -> bytes: ...


class Machine(ABC):
    """Each event returns the messages to send.

    After an event the transport first stores ``memory``, if that is a new object, and only then
    sends. It calls ``tick`` once ``wake_at`` has come.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.wake_at = math.inf
        self.memory: Memory | None = None
        self.outcome: Outcome | None = None
        self.counts: Counter[str] = Counter()

    @abstractmethod
    def connected(self, now: float) -> list[Message]:
        """The link to the broker is up, for the first time or again."""

    @abstractmethod
    def receive(self, message: Message, now: float) -> list[Message]: ...

    @abstractmethod
    def tick(self, now: float) -> list[Message]: ...

    def farewell(self, now: float) -> list[Message]:
        """The agent has been told to end."""
        return [Goodbye(run="", round=0, sender=self.name)]

    def tick_if_due(self, now: float) -> list[Message]:
        """For a timer that was set before ``wake_at`` was last put off."""
        return self.tick(now) if now >= self.wake_at else []


class Blueprint(Protocol):
    """All that one agent is given. Every process of that agent is built from it."""

    @property
    def name(self) -> str: ...

    @property
    def heavy(self) -> bool:
        """Whether one event may compute for long enough to starve the connection."""

    def build(self, nonce: str, memory: bytes | None) -> Machine:
        """``nonce`` differs for every process; ``memory`` is the last that was stored."""
