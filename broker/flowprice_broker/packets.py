"""The MQTT 3.1.1 packets that a client at QoS 0 sends and receives, as bytes.

paho has no public way to use a connection that it did not open, to limit a packet's size, to
send a ping, or to read and write many packets in one system call. So these few are written here.
"""

import functools
from collections.abc import Sequence

# A packet's first byte: its type, and the flags that the standard fixes for that type.
CONNECT, CONNACK = 0x10, 0x20
PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP = 0x30, 0x40, 0x50, 0x62, 0x70
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK = 0x82, 0x90, 0xA2, 0xB0
PINGREQ, PINGRESP, DISCONNECT = 0xC0, 0xD0, 0xE0
TYPE_BITS, QOS_BITS, QOS_1, RETAIN = 0xF0, 0x06, 0x02, 0x01

# The return codes of CONNACK, and of SUBACK.
ACCEPTED, BAD_VERSION, BAD_CLIENT_ID, UNAVAILABLE, BAD_LOGIN, NOT_AUTHORIZED = range(6)
SUBSCRIPTION_REFUSED = 0x80

PROTOCOL_LEVEL = 4
_CLEAN_SESSION, _HAS_WILL, _HAS_PASSWORD, _HAS_USERNAME = 0x02, 0x04, 0x40, 0x80
_MAX_FIELD_BYTES = 2**16 - 1
_MAX_BODY_BYTES = 2**28 - 1


def encode(first_byte: int, body: bytes = b"") -> bytes:
    length = len(body)
    if length > _MAX_BODY_BYTES:
        raise ValueError(f"an MQTT packet holds at most {_MAX_BODY_BYTES} bytes")
    header = [first_byte]
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def connect(
    client_id: str,
    keepalive: int,
    will: tuple[str, bytes] | None,
    username: str | None,
    password: str | None,
) -> bytes:
    flags, fields = _CLEAN_SESSION, _field(client_id.encode())
    if will is not None:
        flags |= _HAS_WILL
        fields += _topic_field(will[0]) + _field(will[1])
    if username is not None:
        flags |= _HAS_USERNAME
        fields += _field(username.encode())
        if password is not None:
            flags |= _HAS_PASSWORD
            fields += _field(password.encode())
    header = _field(b"MQTT") + bytes([PROTOCOL_LEVEL, flags]) + keepalive.to_bytes(2)
    return encode(CONNECT, header + fields)


def subscribe(packet_id: bytes, filters: Sequence[str]) -> bytes:
    at_qos_0 = b"".join(_field(each.encode()) + b"\0" for each in filters)
    return encode(SUBSCRIBE, packet_id + at_qos_0)


def unsubscribe(packet_id: bytes, topic_filter: str) -> bytes:
    return encode(UNSUBSCRIBE, packet_id + _field(topic_filter.encode()))


def publish(topic: str, payload: bytes) -> bytes:
    return encode(PUBLISH, _topic_field(topic) + payload)


def bounds(data: bytes | bytearray, start: int = 0) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends; None if its header is cut short."""
    length = 0
    position = start + 1
    for shift in (0, 7, 14, 21):
        if position >= len(data):
            return None
        byte = data[position]
        position += 1
        length |= (byte & 0x7F) << shift
        if byte < 0x80:
            return position, position + length
    raise ValueError("an MQTT packet's length has at most four bytes")


def body_start(packet: bytes) -> int:
    """Where the body of a whole packet begins."""
    position = 1
    while packet[position] & 0x80:
        position += 1
    return position + 1


def read_topic(packet: bytes) -> tuple[bytes, int] | None:
    """A PUBLISH's topic and where it ends; None if the packet ends first."""
    start = body_start(packet) + 2
    end = start + int.from_bytes(packet[start - 2 : start])
    return (packet[start:end], end) if end <= len(packet) else None


def is_topic(text: str) -> bool:
    """Whether a message may be published under this name."""
    return bool(text) and not any(sign in text for sign in "+#\0")


@functools.lru_cache(maxsize=512)
def _topic_field(topic: str) -> bytes:
    if not is_topic(topic):
        raise ValueError(f"{topic!r} is not an MQTT topic")
    return _field(topic.encode())


def _field(data: bytes) -> bytes:
    if len(data) > _MAX_FIELD_BYTES:
        raise ValueError(f"an MQTT topic, name or will holds at most {_MAX_FIELD_BYTES} bytes")
    return len(data).to_bytes(2) + data
