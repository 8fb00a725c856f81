"""Topics: ``flowprice/v1/<cluster>/<kind>/<role>[/<name>]``, with names percent-encoded.

An addressed message has its addressee's role and name after that.
"""

from functools import lru_cache
from urllib.parse import quote

from pydantic import ValidationError

from flowprice_protocol.base import VERSION, Addressed, Message
from flowprice_protocol.control import Claim
from flowprice_protocol.names import NODE, SOURCE, WORKER, role_of, short_name
from flowprice_protocol.routes import KINDS, RECEIVERS

_NAMED_ROLES = (SOURCE, WORKER, NODE)
_MAX_REMEMBERED = 4096


class Rejected(Exception):
    """A peer's message that is dropped. ``cause`` is the counter that it goes into."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause


class Topics:
    """One cluster's topics."""

    def __init__(self, cluster: str) -> None:
        self._prefix = f"flowprice/v{VERSION}/{quote(cluster, safe='')}/"
        self._vouched: dict[str, tuple[type[Message], str]] = {}

    def of(self, kind: str, sender: str) -> str:
        return f"{self._prefix}{kind}/{_levels(sender)}"

    def of_message(self, message: Message) -> str:
        topic = self.of(message.kind, message.sender)
        return f"{topic}/{_levels(message.to)}" if isinstance(message, Addressed) else topic

    def publications(self, agent: str) -> list[str]:
        """All that this agent may publish to."""
        return [
            self.of(kind, agent) + ("/#" if issubclass(KINDS[kind], Addressed) else "")
            for kind, sender in RECEIVERS
            if sender == role_of(agent)
        ]

    def subscriptions(self, agent: str) -> list[str]:
        """All that this agent listens to. No two filters overlap."""
        role = role_of(agent)
        filters = [
            f"{self._prefix}{kind}/{sender}{'/+' if sender in _NAMED_ROLES else ''}"
            + (f"/{_levels(agent)}" if issubclass(KINDS[kind], Addressed) else "")
            for (kind, sender), receivers in RECEIVERS.items()
            if role in receivers
        ]
        return (
            [*filters, self.of(Claim.kind, agent)] if (Claim.kind, role) in RECEIVERS else filters
        )

    def decode(self, topic: str, payload: bytes) -> Message:
        """The message, if it is well formed and comes from the agent that owns the topic."""
        kind, owner = self._vouched.get(topic) or (self._kind_of(topic), None)
        if len(payload) > kind.size_limit:
            raise Rejected("oversized")
        try:
            message: Message = kind.__pydantic_validator__.validate_json(payload)
        except ValidationError as error:
            raise Rejected(_cause(error)) from None
        if message.sender != owner:
            self._vouch_for(topic, message)
        return message

    def _kind_of(self, topic: str) -> type[Message]:
        kind = topic[len(self._prefix) :].partition("/")[0]
        if kind not in KINDS or not topic.startswith(self._prefix):
            raise Rejected("foreign")
        return KINDS[kind]

    def _vouch_for(self, topic: str, message: Message) -> None:
        """Check the sender's right to the topic, and remember it for the next rounds."""
        is_routed = (message.kind, role_of(message.sender)) in RECEIVERS
        if not is_routed or topic != self.of_message(message):
            raise Rejected("foreign")
        if len(self._vouched) < _MAX_REMEMBERED and not isinstance(message, Addressed):
            self._vouched[topic] = (type(message), message.sender)


@lru_cache(maxsize=2048)
def _levels(agent: str) -> str:
    role = role_of(agent)
    return f"{role}/{quote(short_name(agent), safe='')}" if "/" in agent else role


def _cause(error: ValidationError) -> str:
    problems = error.errors(include_url=False)
    versions = [problem["input"] for problem in problems if problem["loc"] == ("version",)]
    if any(isinstance(version, int) and version > VERSION for version in versions):
        return "newer_version"
    finite = all(problem["type"] != "finite_number" for problem in problems)
    return "malformed" if finite else "non_finite"
