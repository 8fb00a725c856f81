import random

import pytest

from flowprice_protocol import fragments
from flowprice_protocol.fragments import Reassembler, split
from flowprice_protocol.topics import Rejected

PAYLOAD = random.Random(0).randbytes(5000)


def add_all(reassembler, pieces, topic="t", limit=2**25):
    """The payloads that these fragments complete."""
    return [whole for piece in pieces if (whole := reassembler.add(topic, piece, limit))]


@pytest.mark.parametrize("size", [100, 1024, 10**6])
def test_fragments_fit_their_size_and_join_in_any_order(size):
    payload = PAYLOAD * 60
    pieces = split(payload, size)
    assert max(map(len, pieces)) <= min(size, 120_000)
    random.Random(size).shuffle(pieces)
    assert add_all(Reassembler(), [pieces[0], *pieces]) == [payload]


def test_there_are_none_that_are_too_small_or_too_many():
    assert split(PAYLOAD, 99) is None
    assert split(bytes(2**23), 100) is None


def test_a_payload_that_is_sent_again_fills_its_gaps():
    pieces, reassembler = split(PAYLOAD, 500), Reassembler()
    assert add_all(reassembler, pieces[::2]) == []
    assert add_all(reassembler, pieces[1::2]) == [PAYLOAD]


def test_a_later_payload_replaces_an_unfinished_one_and_topics_do_not_mix():
    first, second, reassembler = split(PAYLOAD, 500), split(PAYLOAD[::-1], 500), Reassembler()
    add_all(reassembler, first[1:], "t")
    add_all(reassembler, first[1:], "other")
    assert add_all(reassembler, [*second, first[0]], "t") == [PAYLOAD[::-1]]
    assert add_all(reassembler, first[:1], "other") == [PAYLOAD]


@pytest.mark.parametrize("header", ["x", "{} 2 2", "{} 0 0", "{} 0 65537", "{} -1 2", "{} 0 1"])
def test_a_wrong_header_or_digest_is_malformed(header):
    fragment = f"fragment {header.format('0' * 16)}\npiece".encode()
    with pytest.raises(Rejected, match="malformed"):
        Reassembler().add("t", fragment, 100)


def test_a_payload_is_refused_as_soon_as_it_passes_its_limit():
    with pytest.raises(Rejected, match="oversized"):
        add_all(Reassembler(), split(PAYLOAD, 500)[:3], limit=1000)


def test_the_oldest_unfinished_payloads_make_room(monkeypatch):
    monkeypatch.setattr(fragments, "MAX_HELD_BYTES", 100_000)
    (last, *others), reassembler = split(PAYLOAD, 500), Reassembler()
    for topic in "abcdefgh":
        add_all(reassembler, others, topic)
    assert [topic for topic in "hgfedcba" if add_all(reassembler, [last], topic)] == list("hgfe")
