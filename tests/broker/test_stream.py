import random

import pytest

from flowprice_broker import stream
from tests.broker.clients import on_loop


class Recorder(stream.PacketStream):
    def __init__(self):
        super().__init__()
        self.packets = []
        self.skipped = 0

    def packets_received(self, packets):
        self.packets += packets

    def oversized_packet_skipped(self):
        self.skipped += 1


def packet(size, generator):
    length = [size] if size < 128 else [size % 128 + 128, size // 128]
    return bytes([0x30, *length]) + generator.randbytes(size)


@pytest.mark.parametrize("longest_read", [1, 7, 5000])
@on_loop
async def test_packets_are_found_however_the_bytes_are_cut(longest_read, monkeypatch):
    monkeypatch.setattr(stream, "MAX_PACKET_BYTES", 300)
    generator = random.Random(longest_read)
    packets = [
        packet(generator.choice([0, 1, 127, 128, 297, 298, 900]), generator) for _ in range(60)
    ]
    data = b"".join(packets)
    recorder = Recorder()
    while data:
        count = min(len(data), generator.randint(1, longest_read))
        recorder.get_buffer(-1)[:count], data = data[:count], data[count:]
        recorder.buffer_updated(count)
    assert recorder.packets == [each for each in packets if len(each) <= 300]
    assert recorder.skipped == sum(len(each) > 300 for each in packets)
