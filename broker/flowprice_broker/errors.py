"""The ways in which a link to a broker ends."""

import enum


class Stage(enum.Enum):
    """How far a link had come. A broker gives no reason for hanging up, so this is the clue."""

    LOGIN = "before it answered the login"
    SUBSCRIPTION = "when asked to subscribe"
    IDLE = "before anything was published"
    PUBLISHED = "while in use"


class BrokerError(Exception):
    """The broker cannot be used, and trying again will not help. The message says why."""


class SubscriptionError(BrokerError):
    """The broker refused a topic filter."""


class LoginError(BrokerError):
    """The broker refused the login with this CONNACK ``code``."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class LinkError(ConnectionError):
    """One attempt failed or one link broke. The next attempt may succeed."""


class UnavailableError(LinkError):
    """The broker answered the login, and has no room or is not ready."""


class HangUpError(LinkError):
    """The broker closed the connection. ``detail`` says what it had last been sent."""

    def __init__(self, stage: Stage, detail: str = "") -> None:
        super().__init__(f"it closed the connection {stage.value}{detail}")
        self.stage = stage


class CallbackError(Exception):
    """Carries a callback's exception out of a link, so that it is not taken for the network's."""

    def __init__(self, error: Exception) -> None:
        super().__init__(error)
        self.error = error
