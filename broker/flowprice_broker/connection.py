"""A connection to a broker that heals itself, and says clearly when it cannot."""

import asyncio
import contextlib
import functools
import math
import os
import random
import ssl
from collections.abc import Callable, Sequence

from paho.mqtt.client import MQTTMessage
from paho.mqtt.matcher import MQTTMatcher

from flowprice_broker.address import BrokerAddress
from flowprice_broker.dial import dial, tls_context
from flowprice_broker.errors import BrokerError, CallbackError, LinkError
from flowprice_broker.link import Link

__all__ = ["BrokerError", "Connection"]

FIRST_BACKOFF_SECONDS = 0.02
MAX_BACKOFF_SECONDS = 1.0
ATTEMPT_SECONDS = 10.0
FLUSH_SECONDS = 1.0
PING_SECONDS = 2.0
MAX_UNANSWERED_PINGS = 3
_MIN_ATTEMPT_SECONDS = 0.25
_MAX_EARLY_BYTES = 2**22
_NEVER_REACHED = "cannot reach the broker at {address} (tried for {patience:g} s): {cause}"
_LOST = "lost the broker at {address}, and it was not back within {patience:g} s: {cause}"


class Connection:
    """Publishes and receives at QoS 0. Messages can be lost, and the caller recovers them.

    `on_state` hears True once subscribed and False when the link breaks; `on_message` is called
    only in between. `patience` is how many seconds the broker may stay unreachable (None: for
    ever), and `first_patience` replaces it until the first connection.
    """

    def __init__(
        self,
        address: BrokerAddress,
        client_id: str,
        subscriptions: Sequence[str],
        *,
        on_message: Callable[[str, bytes], None],
        on_state: Callable[[bool], None],
        patience: float | None,
        first_patience: float | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.oversized = 0
        self._address = address
        self._client_id = client_id
        self._subscriptions = tuple(subscriptions)
        self._is_subscribed = _matcher(self._subscriptions)
        self._on_message = on_message
        self._on_state = on_state
        self._patience = patience
        self._first_patience = patience if first_patience is None else first_patience
        self._will = will
        self._link: Link | None = None
        self._early: list[MQTTMessage] = []
        self._early_bytes = 0
        self._backoff = FIRST_BACKOFF_SECONDS

    async def run(self) -> None:
        """Stay connected until cancelled. Raises BrokerError, or what a callback raised."""
        context = tls_context(self._address)
        link = await self._connect(context, self._first_patience, _NEVER_REACHED)
        while True:
            await self._serve(link)
            self._on_state(False)
            await self._back_off(math.inf)
            link = await self._connect(context, self._patience, _LOST)

    def publish(self, topic: str, payload: bytes) -> None:
        """Send in order, without waiting. Dropped while disconnected or far behind."""
        if self._link is not None:
            self._link.publish(topic, payload)

    async def flush(self) -> None:
        """Wait, for FLUSH_SECONDS at most, until the broker has all that was published."""
        if self._link is not None:
            with contextlib.suppress(OSError, CallbackError):
                async with asyncio.timeout(FLUSH_SECONDS):
                    await self._link.round_trip()

    def drop_link(self) -> None:
        """Reconnect, because the link seems to carry nothing."""
        if self._link is not None:
            self._link.leave(LinkError("the link was dropped"))

    async def _connect(
        self, context: ssl.SSLContext | None, patience: float | None, failure: str
    ) -> Link:
        clock = asyncio.get_running_loop().time
        deadline = math.inf if patience is None else clock() + patience
        while True:
            seconds = min(ATTEMPT_SECONDS, max(deadline - clock(), _MIN_ATTEMPT_SECONDS))
            # One attempt follows the deadline, which may have passed while this process was paused.
            is_last = clock() >= deadline
            try:
                async with asyncio.timeout(seconds):
                    return await self._attempt(context)
            except OSError as error:
                _raise_if_certificate(error, self._address)
                if is_last:
                    raise BrokerError(
                        failure.format(
                            address=self._address, patience=patience, cause=_cause(error)
                        )
                    ) from None
            await self._back_off(deadline - clock())

    async def _attempt(self, context: ssl.SSLContext | None) -> Link:
        self._early, self._early_bytes = [], 0
        link = Link(
            self._address, self._client_id, self._will, self._receive, self._count_oversized
        )
        await dial(self._address, context, link)
        try:
            await link.log_in()
            await link.subscribe(self._subscriptions)
        except BaseException:
            link.leave(LinkError("the attempt was given up"))
            raise
        return link

    async def _back_off(self, limit: float) -> None:
        await asyncio.sleep(min(limit, self._backoff * random.uniform(0.5, 1.0)))
        self._backoff = min(2 * self._backoff, MAX_BACKOFF_SECONDS)

    async def _serve(self, link: Link) -> None:
        """Use the link until it is lost."""
        clock = asyncio.get_running_loop().time
        began = clock()
        self._link = link
        try:
            self._on_state(True)
            while self._early:
                self._receive(self._early.pop(0))
            await _watch(link)
        except Exception as error:
            link.abandon(error)
            raise
        finally:
            self._link = None
            link.leave(LinkError("the connection was closed"))
        if isinstance(cause := link.lost.result(), CallbackError):
            raise cause.error
        # A broker that accepts and then hangs up must not be hammered.
        if clock() - began > MAX_BACKOFF_SECONDS:
            self._backoff = FIRST_BACKOFF_SECONDS

    def _receive(self, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            return
        if message.retain or not self._is_subscribed(topic):
            return
        if self._link is not None:
            self._on_message(topic, bytes(message.payload))
        elif self._early_bytes < _MAX_EARLY_BYTES:
            # It came with the broker's acknowledgement, before `on_state` could be told.
            self._early.append(message)
            self._early_bytes += len(topic) + len(message.payload)

    def _count_oversized(self) -> None:
        self.oversized += 1


async def _watch(link: Link) -> None:
    """Return when the link is lost, or has gone silent."""
    # Counting pings, not seconds, keeps a pause of this process from looking like the broker's.
    unanswered = 0
    while True:
        reads = link.reads
        await asyncio.wait([link.lost], timeout=PING_SECONDS)
        unanswered = unanswered if link.reads == reads else 0
        if link.lost.done() or unanswered == MAX_UNANSWERED_PINGS:
            return
        link.ping()
        unanswered += 1


def _matcher(filters: Sequence[str]) -> Callable[[str], bool]:
    tree = MQTTMatcher()  # type: ignore[no-untyped-call]
    for topic_filter in filters:
        tree[topic_filter] = True

    @functools.lru_cache(maxsize=512)
    def matches(topic: str) -> bool:
        return any(tree.iter_match(topic))  # type: ignore[no-untyped-call]

    return matches


def _raise_if_certificate(error: OSError, address: BrokerAddress) -> None:
    if isinstance(error, ssl.SSLCertVerificationError):
        raise BrokerError(
            f"the certificate of the broker at {address} is not trusted: "
            f"{error.verify_message.rstrip('.')}; check the host name and the URL's ?ca=FILE"
        ) from None
    if isinstance(error, ssl.SSLError) and any(
        alert in str(error) for alert in ("CERTIFICATE", "UNKNOWN_CA")
    ):
        raise BrokerError(
            f"the broker at {address} wants a client certificate that it trusts; "
            "check the URL's ?cert=FILE&key=FILE"
        ) from None


def _cause(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); does this port speak TLS?"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused; is it running, and listening on this address?"
    if isinstance(error, ConnectionResetError | BrokenPipeError):
        return "it closed the connection; does it expect TLS, or a client certificate?"
    return os.strerror(error.errno).lower() if error.errno else str(error)
