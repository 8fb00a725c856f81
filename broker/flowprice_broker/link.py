"""One MQTT session of a client, from CONNECT to the end of its connection."""

import asyncio
import itertools
from collections import deque
from collections.abc import Callable, Sequence

from flowprice_broker import packets
from flowprice_broker.address import BrokerAddress
from flowprice_broker.diagnosis import ADVICE
from flowprice_broker.errors import (
    CallbackError,
    HangUpError,
    LinkError,
    LoginError,
    Stage,
    SubscriptionError,
    UnavailableError,
)
from flowprice_broker.stream import PacketStream

# Each is a little under a common cap, since Mosquitto 2.0.21 drops some clients that ask for
# exactly its cap. A client that is paused for longer connects again.
KEEPALIVE_SECONDS = 50
SHORTER_KEEPALIVES = (25, 8, 4)
_MAX_SUSPECTS = 3
_UNUSED_FILTER = "flowprice/flush"
_NOT_MQTT = "its answer is not MQTT 3.1.1"
_REFUSALS = {
    packets.BAD_VERSION: "unsupported protocol version",
    packets.BAD_CLIENT_ID: "client identifier not valid",
    packets.BAD_LOGIN: "bad user name or password",
    packets.NOT_AUTHORIZED: "not authorized",
}


class Link(PacketStream):
    """A clean MQTT 3.1.1 session, used once. `lost` gets the cause when it ends."""

    def __init__(
        self,
        address: BrokerAddress,
        on_message: Callable[[bytes, bytes], None],
        on_oversized: Callable[[], None],
    ) -> None:
        super().__init__()
        self.lost: asyncio.Future[Exception] = self._loop.create_future()
        self._address = address
        self._on_message = on_message
        self._on_oversized = on_oversized
        self._stage = Stage.LOGIN
        self._subscribing = ""
        self._traced: set[str] | None = None
        self._pings: deque[str | None] = deque()  # Unanswered, with the message that each followed.
        self._packet_ids = ((count % 0xFFFF + 1).to_bytes(2) for count in itertools.count())
        self._awaited: dict[tuple[int, bytes], asyncio.Future[bytes]] = {}

    async def log_in(self, client_id: str, will: tuple[str, bytes] | None, keepalive: int) -> None:
        login = self._address.username, self._address.password
        request = packets.connect(client_id, keepalive, will, *login)
        _flags, code = await self._ask(request, packets.CONNACK)
        if code != packets.ACCEPTED:
            raise self._refusal(code, client_id)

    async def subscribe(self, filters: Sequence[str], at_once: int) -> None:
        self._stage = Stage.SUBSCRIPTION
        for start in range(0, len(filters), at_once):
            batch = filters[start : start + at_once]
            self._subscribing = _describe(batch[0], start, len(filters))
            packet_id = next(self._packet_ids)
            codes = await self._ask(packets.subscribe(packet_id, batch), packets.SUBACK, packet_id)
            if len(codes) != len(batch):
                raise LinkError(_NOT_MQTT)
            for index, code in enumerate(codes, start):
                if code >= packets.SUBSCRIPTION_REFUSED:
                    raise SubscriptionError(
                        f"the broker at {self._address} refused the subscription to "
                        f"{_describe(filters[index], index, len(filters))}; "
                        f"{ADVICE[Stage.SUBSCRIPTION]}"
                    )
        if self.lost.done():
            raise self.lost.result()
        self._stage = Stage.IDLE

    def publish(self, topic: str, payload: bytes) -> None:
        if not self.congested:
            self._stage = Stage.PUBLISHED
            self.send(packets.publish(topic, payload))
            if self._traced is not None and topic not in self._traced:
                self._traced.add(topic)
                self.ping(after=f"{len(payload):,} bytes on {topic!r}")

    def trace(self) -> None:
        """Follow each topic's first message with a ping, to learn which one ends the link."""
        self._traced = set()

    def ping(self, after: str | None = None) -> None:
        self._pings.append(after)
        self.send(packets.encode(packets.PINGREQ))

    async def round_trip(self) -> None:
        """Return once the broker has read everything sent so far."""
        # This changes nothing, and unlike a ping's, its answer names the request.
        packet_id = next(self._packet_ids)
        await self._ask(packets.unsubscribe(packet_id, _UNUSED_FILTER), packets.UNSUBACK, packet_id)

    def disconnect(self, cause: Exception) -> None:
        """Close the link, asking the broker not to publish the will."""
        if not self.lost.done():
            self.send(packets.encode(packets.DISCONNECT))
            self.abort(cause)

    def abort(self, cause: Exception) -> None:
        """Close the link as a crash would."""
        if not self.lost.done():
            self.lost.set_result(cause)
            self.hang_up()

    def packets_received(self, received: list[bytes]) -> None:
        for packet in received:
            if self.lost.done():
                return
            if packet[0] & packets.TYPE_BITS == packets.PUBLISH:
                self._receive_message(packet)
            else:
                self._receive_answer(packet[0], packet[packets.body_start(packet) :])

    def oversized_packet_skipped(self) -> None:
        self._on_oversized()

    def framing_failed(self) -> None:
        self.abort(LinkError(_NOT_MQTT))

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.lost.done():
            is_fault = isinstance(exc, OSError) and not isinstance(exc, ConnectionError)
            self.lost.set_result(exc if exc and is_fault else self._hang_up_error())

    def _receive_message(self, packet: bytes) -> None:
        found = packets.read_topic(packet)
        if found is None:
            self.framing_failed()
            return
        topic, start = found
        if qos := packet[0] & packets.QOS_BITS:  # A broker may ignore the subscription's QoS.
            answer = packets.PUBACK if qos == packets.QOS_1 else packets.PUBREC
            self.send(packets.encode(answer, packet[start : start + 2]))
            start += 2
        if not packet[0] & packets.RETAIN:
            try:
                self._on_message(topic, packet[start:])
            except Exception as error:
                self.abort(CallbackError(error))

    def _receive_answer(self, kind: int, body: bytes) -> None:
        if kind == packets.CONNACK and len(body) == 2:
            self._answer(kind, b"", body)
        elif kind in (packets.SUBACK, packets.UNSUBACK):
            self._answer(kind, body[:2], body[2:])
        elif kind == packets.PUBREL:
            self.send(packets.encode(packets.PUBCOMP, body))
        elif kind != packets.PINGRESP:
            self.framing_failed()
        elif self._pings:
            self._pings.popleft()

    def _answer(self, kind: int, packet_id: bytes, content: bytes) -> None:
        if answer := self._awaited.pop((kind, packet_id), None):
            answer.set_result(content)

    async def _ask(self, request: bytes, kind: int, packet_id: bytes = b"") -> bytes:
        """Send a request and return its answer, or raise the cause of the link's end."""
        answer: asyncio.Future[bytes] = self._loop.create_future()
        self._awaited[kind, packet_id] = answer
        self.send(request)
        either: list[asyncio.Future[bytes] | asyncio.Future[Exception]] = [answer, self.lost]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if answer.done():
            return answer.result()
        raise self.lost.result()

    def _hang_up_error(self) -> HangUpError:
        if self._stage is Stage.SUBSCRIPTION:
            return HangUpError(self._stage, f" to {self._subscribing}")
        suspects = list(itertools.islice(filter(None, self._pings), _MAX_SUSPECTS))
        return HangUpError(self._stage, f", when sent {' or '.join(suspects)}" if suspects else "")

    def _refusal(self, code: int, client_id: str) -> Exception:
        if code == packets.UNAVAILABLE:
            return UnavailableError(f"it says that it is unavailable; {ADVICE[Stage.LOGIN]}")
        reason = _REFUSALS.get(code, f"code {code}")
        message = f"the broker at {self._address} refused the connection ({reason})"
        if code == packets.BAD_VERSION:
            message += "; it must accept MQTT 3.1.1"
        elif code == packets.BAD_CLIENT_ID:
            message += (
                f"; it must accept an id like {client_id!r}, of {len(client_id)} characters, "
                f"and a keep-alive of {SHORTER_KEEPALIVES[-1]} s or more"
            )
        elif code in (packets.BAD_LOGIN, packets.NOT_AUTHORIZED):
            verb = "give a" if self._address.username is None else "check the"
            message += f"; {verb} user name and password"
        if code == packets.NOT_AUTHORIZED:
            message += f" (or the broker may not allow the client id {client_id!r}, or be full)"
        return LoginError(message, code)


def _describe(topic_filter: str, index: int, count: int) -> str:
    """A filter, with each figure that a broker may limit."""
    levels, size = topic_filter.count("/") + 1, len(topic_filter.encode())
    return f"{topic_filter!r} (filter {index + 1} of {count}, {levels} levels, {size} bytes)"
