"""A connection to a broker that reconnects by itself, and says why when it cannot."""

import asyncio
import contextlib
import functools
import itertools
import logging
import math
import random
import ssl
from collections.abc import Callable, Sequence

from paho.mqtt.matcher import MQTTMatcher

from flowprice_broker import diagnosis, packets
from flowprice_broker.address import BrokerAddress
from flowprice_broker.dial import dial, tls_context
from flowprice_broker.errors import (
    BrokerError,
    CallbackError,
    HangUpError,
    LinkError,
    LoginError,
    Stage,
    UnavailableError,
)
from flowprice_broker.link import KEEPALIVE_SECONDS, SHORTER_KEEPALIVES, Link

__all__ = ["BrokerError", "Connection"]

FIRST_BACKOFF_SECONDS = 0.02
MAX_BACKOFF_SECONDS = 1.0
ATTEMPT_SECONDS = 10.0
FLUSH_SECONDS = 1.0
PING_SECONDS = 2.0
MAX_UNANSWERED_PINGS = 3
MAX_FILTERS_AT_ONCE = 8  # AWS IoT's limit.
# A broker that has hung up this often in a row, and for this long, is not merely restarting.
TROUBLE_HANG_UPS, TROUBLE_SECONDS = 4, 3.0
_STEADY_SECONDS = 5.0
_MIN_ATTEMPT_SECONDS = 0.25
_MAX_EARLY_BYTES = 2**22
_NEVER_REACHED = "cannot reach the broker at {address} (tried for {timeout:g} s): {cause}"
_LOST = "lost the broker at {address}, and it was not back within {timeout:g} s: {cause}"
_log = logging.getLogger(__name__)


class Connection:
    """Publishes and receives at QoS 0. Messages can be lost, and the caller recovers them.

    `on_state` hears True once subscribed and False when the link breaks; `on_message` is called
    only in between. `timeout` is how many seconds the broker may stay unreachable (None: for
    ever), and `first_timeout` replaces it until the first connection. `on_stray` hears of a topic
    that no subscription matches.

    `on_trouble` hears why, when a broker keeps turning the client away or hanging up, and None
    once a link lasts; `trouble` says so from the second time. With a timeout, hang-ups after the
    login are final instead, until the caller sets `has_served`. Those that come while it has set
    `expects_hang_up` do not count.
    """

    def __init__(
        self,
        address: BrokerAddress,
        client_id: str,
        subscriptions: Sequence[str],
        *,
        on_message: Callable[[str, bytes], None],
        on_state: Callable[[bool], None],
        timeout: float | None,
        first_timeout: float | None = None,
        will: tuple[str, bytes] | None = None,
        on_stray: Callable[[bytes], None] = lambda topic: None,
        on_trouble: Callable[[str | None], None] = lambda trouble: None,
    ) -> None:
        self.oversized = 0
        self.trouble: str | None = None
        self.has_served = False
        self.expects_hang_up = False
        self.address = address
        self._client_id = client_id
        self._subscriptions = tuple(subscriptions)
        self._subscribed_topic = _matcher(self._subscriptions)
        self._on_message = on_message
        self._on_state = on_state
        self._on_stray = on_stray
        self._on_trouble = on_trouble
        self._timeout = timeout
        self._first_timeout = timeout if first_timeout is None else first_timeout
        self._will = will
        self._link: Link | None = None
        self._early: list[tuple[str, bytes]] = []
        self._early_bytes = 0
        self._backoff = FIRST_BACKOFF_SECONDS
        self._filters_at_once = MAX_FILTERS_AT_ONCE
        self._hang_ups = 0
        self._first_hang_up = 0.0
        self._is_in_trouble = False

    async def run(self) -> None:
        """Stay connected until cancelled. Raises BrokerError, or what a callback raised."""
        context = tls_context(self.address)
        link = await self._connect(context, self._first_timeout, _NEVER_REACHED)
        while True:
            cause = await self._serve(link)
            self._on_state(False)
            if self.expects_hang_up:
                self._backoff = FIRST_BACKOFF_SECONDS
            elif isinstance(cause, HangUpError):
                await self._count_hang_up(cause)
            await self._back_off(math.inf)
            link = await self._connect(context, self._timeout, _LOST)

    def publish(self, topic: str, payload: bytes) -> None:
        """Send in order, without waiting. Dropped while disconnected or far behind."""
        if self._link is not None:
            self._link.publish(topic, payload)

    async def flush(self) -> bool:
        """Wait, for FLUSH_SECONDS at most, until the broker has all that was published."""
        if self._link is not None:
            with contextlib.suppress(OSError, CallbackError):
                async with asyncio.timeout(FLUSH_SECONDS):
                    await self._link.round_trip()
                return True
        return False

    def drop_link(self) -> None:
        """Reconnect, because the link seems to carry nothing."""
        if self._link is not None:
            self._link.disconnect(LinkError("the link was dropped"))

    async def _connect(
        self, context: ssl.SSLContext | None, timeout: float | None, failure: str
    ) -> Link:
        clock = asyncio.get_running_loop().time
        deadline = math.inf if timeout is None else clock() + timeout
        last_cause = None
        # Mosquitto refuses the client's id when it means the keep-alive, and others just hang up.
        keepalives = itertools.cycle((KEEPALIVE_SECONDS, *SHORTER_KEEPALIVES))
        keepalive = next(keepalives)
        while True:
            seconds = min(ATTEMPT_SECONDS, max(deadline - clock(), _MIN_ATTEMPT_SECONDS))
            # One attempt follows the deadline, which may have passed while this process was paused.
            is_last = clock() >= deadline
            try:
                async with asyncio.timeout(seconds):
                    return await self._attempt(context, keepalive)
            except LoginError as error:
                if error.code != packets.BAD_CLIENT_ID or keepalive == SHORTER_KEEPALIVES[-1]:
                    raise
                keepalive = next(keepalives)
                continue
            except OSError as error:
                diagnosis.raise_if_certificate(error, self.address)
                if is_last:
                    cause = await diagnosis.examined_cause_of(error, self.address)
                    raise BrokerError(
                        failure.format(address=self.address, timeout=timeout, cause=cause)
                    ) from None
                if diagnosis.is_hang_up_at_login(error):
                    keepalive = next(keepalives)
                elif isinstance(error, HangUpError):
                    # Some brokers take fewer, and otherwise this finds the filter at fault.
                    self._filters_at_once = 1
                is_turned_away = isinstance(error, HangUpError | UnavailableError)
                if is_turned_away or diagnosis.is_hang_up_in_handshake(error):
                    await self._count_hang_up(error)
                cause = diagnosis.cause_of(error)
                level = logging.DEBUG if cause == last_cause else logging.INFO
                _log.log(level, "%s cannot reach %s: %s", self._client_id, self.address, cause)
                last_cause = cause
            await self._back_off(deadline - clock())

    async def _attempt(self, context: ssl.SSLContext | None, keepalive: int) -> Link:
        self._early, self._early_bytes = [], 0
        link = Link(self.address, self._receive, self._count_oversized)
        await dial(self.address, context, link)
        try:
            await link.log_in(self._client_id, self._will, keepalive)
            await link.subscribe(self._subscriptions, self._filters_at_once)
        except BaseException:
            link.disconnect(LinkError("the attempt was given up"))
            raise
        return link

    async def _count_hang_up(self, error: Exception) -> None:
        now = asyncio.get_running_loop().time()
        if not self._hang_ups:
            self._first_hang_up = now
        self._hang_ups += 1
        # Before the login, it may be a proxy in front of a broker that is still starting.
        was_let_in = isinstance(error, HangUpError) and error.stage is not Stage.LOGIN
        verb = "keeps hanging up" if was_let_in else "keeps turning this client away"
        if self._hang_ups > 1:
            self.trouble = f"the broker at {self.address} {verb}: {diagnosis.cause_of(error)}"
        if self._hang_ups < TROUBLE_HANG_UPS or now - self._first_hang_up < TROUBLE_SECONDS:
            return
        if was_let_in and not self.has_served and self._first_timeout is not None:
            raise BrokerError(self.trouble)
        if not self._is_in_trouble:
            self._is_in_trouble = True
            cause = await diagnosis.examined_cause_of(error, self.address)
            self._on_trouble(f"the broker at {self.address} {verb}: {cause}")

    def _note_steady(self) -> None:
        self._hang_ups, self.trouble = 0, None
        if self._is_in_trouble:
            self._is_in_trouble = False
            self._on_trouble(None)

    async def _back_off(self, limit: float) -> None:
        await asyncio.sleep(min(limit, self._backoff * random.uniform(0.5, 1.0)))
        self._backoff = min(2 * self._backoff, MAX_BACKOFF_SECONDS)

    async def _serve(self, link: Link) -> Exception:
        """Use the link until it is lost, and return why."""
        clock = asyncio.get_running_loop().time
        began = clock()
        self._link = link
        if self._hang_ups:
            link.trace()
        steady = asyncio.get_running_loop().call_later(_STEADY_SECONDS, self._note_steady)
        _log.info("%s is connected to %s", self._client_id, self.address)
        try:
            self._on_state(True)
            while self._early:
                self._on_message(*self._early.pop(0))
            await _watch(link)
        except Exception as error:
            link.abort(error)
            raise
        finally:
            steady.cancel()
            self._link = None
            link.disconnect(LinkError("the connection was closed"))
        if isinstance(cause := link.lost.result(), CallbackError):
            raise cause.error
        _log.info("%s lost %s: %s", self._client_id, self.address, diagnosis.cause_of(cause))
        # A broker that accepts and then hangs up must not be retried at full speed.
        if clock() - began > MAX_BACKOFF_SECONDS:
            self._backoff = FIRST_BACKOFF_SECONDS
        return cause

    def _receive(self, encoded_topic: bytes, payload: bytes) -> None:
        topic = self._subscribed_topic(encoded_topic)
        if topic is None:
            if self._link is not None:
                self._on_stray(encoded_topic)
        elif self._link is not None:
            self._on_message(topic, payload)
        elif self._early_bytes < _MAX_EARLY_BYTES:
            # It came with the broker's acknowledgement, before `on_state` could be told.
            self._early.append((topic, payload))
            self._early_bytes += len(topic) + len(payload)

    def _count_oversized(self) -> None:
        self.oversized += 1
        _log.info("%s skipped a packet that is too large", self._client_id)


async def _watch(link: Link) -> None:
    """Return when the link is lost, and end it if it goes silent."""
    # Counting pings, not seconds, keeps a pause of this process from looking like the broker's.
    unanswered = 0
    while True:
        reads = link.reads
        await asyncio.wait([link.lost], timeout=PING_SECONDS)
        unanswered = unanswered if link.reads == reads else 0
        if unanswered == MAX_UNANSWERED_PINGS:
            link.disconnect(LinkError(f"it did not answer {unanswered} pings"))
        if link.lost.done():
            return
        link.ping()
        unanswered += 1


def _matcher(filters: Sequence[str]) -> Callable[[bytes], str | None]:
    """A function that decodes a topic, or gives None for one that no filter matches."""
    tree = MQTTMatcher()  # type: ignore[no-untyped-call]
    for topic_filter in filters:
        tree[topic_filter] = True

    @functools.lru_cache(maxsize=512)
    def matches(encoded_topic: bytes) -> str | None:
        try:
            topic = encoded_topic.decode()
        except UnicodeDecodeError:
            return None
        return topic if any(tree.iter_match(topic)) else None  # type: ignore[no-untyped-call]

    return matches
