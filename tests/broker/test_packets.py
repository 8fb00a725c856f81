import pytest
from amqtt.adapters import BufferReader
from amqtt.mqtt.connect import ConnectPacket

from flowprice_broker import packets
from tests.broker.clients import on_loop


@pytest.mark.parametrize(
    ("size", "length"),
    [
        (0, "00"),
        (127, "7f"),
        (128, "8001"),
        (16_383, "ff7f"),
        (16_384, "808001"),
        (2_097_151, "ffff7f"),
        (2_097_152, "80808001"),
    ],
)
def test_lengths_are_those_of_the_standards_table(size, length):
    header = bytes.fromhex(f"30{length}")
    packet = packets.encode(packets.PUBLISH, bytes(size))
    assert packet == header + bytes(size)
    assert packets.bounds(packet) == (len(header), len(packet))
    assert packets.body_start(packet) == len(header)


@on_loop
async def test_another_implementation_reads_our_connect():
    packet = packets.connect("é", 600, ("a/b", b"\xff"), "ada", "pö")
    read = await ConnectPacket.from_stream(BufferReader(packet))
    assert (read.client_id, read.keep_alive, read.clean_session_flag) == ("é", 600, True)
    assert (read.will_topic, read.will_message, read.will_qos) == ("a/b", b"\xff", 0)
    assert (read.username, read.password) == ("ada", "pö")


@pytest.mark.parametrize("topic", ["", "a/+", "a/#", "a\0", "é" * 40_000], ids=len)
def test_a_bad_topic_is_never_sent(topic):
    with pytest.raises(ValueError, match="MQTT topic"):
        packets.publish(topic, b"")
