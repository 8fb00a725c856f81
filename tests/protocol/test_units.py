import pytest

from flowprice_protocol.units import parse_duration, parse_rate


@pytest.mark.parametrize(
    ("spellings", "rate"),
    [
        ("300|300.0|3e2|300 rps|300RPS|300/s|300 / sec|300 req/s|300r/s|300 qps|300 Hz", 300),
        ("300 requests per second|300 jobs/s|0.3k|18k/min|3000/10s", 300),
        ("1.2k|1.2K|1.2 k|1.2k rps|1.2krps|1.2k/s|1.2 kHz|1_200|0.0012M", 1200),
        ("6000/min|6000 rpm|6000r/m|6k RPM|6000 per minute|360000/h|8.64M/day|0.1/ms", 100),
    ],
)
def test_rates_are_read_exactly(spellings, rate):
    assert {parse_rate(text) for text in spellings.split("|")} == {rate}


@pytest.mark.parametrize(
    "text", ["", "k", "5m", "1,200", "30 ms", "50%", "10 Mbps", "3 MB/s", "5/0s", "5/x", "nan"]
)
def test_what_is_no_rate_is_refused(text):
    with pytest.raises(ValueError, match="is not a rate"):
        parse_rate(text)


def test_durations_may_spell_their_unit_out():
    spellings = ["2 msec", "2 milliseconds", "2000 usec", "0.002 seconds", "2 MS"]
    assert {parse_duration(text) for text in spellings} == {0.002}
