"""The ways in which a link to a broker ends."""


class BrokerError(Exception):
    """The broker cannot be used, and trying again will not help. The message says why."""


class LinkError(ConnectionError):
    """One attempt failed or one link broke. The next attempt may succeed."""


class CallbackError(Exception):
    """Carries a callback's exception out of a link, so that it is not taken for the network's."""

    def __init__(self, error: Exception) -> None:
        super().__init__(error)
        self.error = error
