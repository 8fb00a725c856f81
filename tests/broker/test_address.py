import pytest

from flowprice_broker.address import (
    PASSWORD_VARIABLE,
    USERNAME_VARIABLE,
    BrokerAddress,
    parse_broker_url,
)


@pytest.fixture(autouse=True)
def no_login_in_environment(monkeypatch):
    monkeypatch.delenv(USERNAME_VARIABLE, raising=False)
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("localhost", BrokerAddress("localhost", 1883)),
        (" my_broker:1884\n", BrokerAddress("my_broker", 1884)),
        ("MQTT://127.0.0.1:9/", BrokerAddress("127.0.0.1", 9)),
        ("mqtts://mq.example", BrokerAddress("mq.example", 8883, tls=True)),
        ("[::1]:7", BrokerAddress("::1", 7)),
        ("mqtt://a%40b:p%2F%3A+%C3%A9@h", BrokerAddress("h", 1883, False, "a@b", "p/:+é")),
        ("mqtt://ada:p@ss:word@h", BrokerAddress("h", 1883, False, "ada", "p@ss:word")),
        ("mqtt://ada:@h", BrokerAddress("h", 1883, False, "ada", "")),
        (
            "mqtts://h?ca=/a%20%26b.pem&cert=c+d&key=k",
            BrokerAddress("h", 8883, True, None, None, "/a &b.pem", "c+d", "k"),
        ),
    ],
)
def test_urls_are_read_and_round_trip(url, address):
    assert parse_broker_url(url) == address
    assert parse_broker_url(address.url()) == address


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("", "expected a host"),
        ("::1", "expected a host"),
        ("mqtt://ada:secret@a b", "expected a host"),
        ("mqtt://ada:secret@a..b", "expected a host"),
        ("mqtt://ada:secret@[::1", "malformed"),
        ("http://ada:secret@h", "mqtt://"),
        ("mqtt://ada:secret", "port"),
        ("mqtt://ada:secret@h:0", "port"),
        ("mqtt://ada:secret@h:65536", "port"),
        ("mqtt://ada:secret/x@h", "%2F"),
        ("mqtt://ada:secret#x@h", "%23"),
        ("mqtt://ada:12?secret@h", "unknown option"),
        ("mqtt://ada:secret@h?ca=x", "needs mqtts"),
        ("mqtts://ada:secret@h?key=x", "needs the option cert"),
        ("mqtts://ada:secret@h?ca=x&ca=y", "exactly one"),
        ("mqtt://:secret@h", "needs a user name"),
        ("mqtt://ada@h?password_file=missing", "cannot read"),
        pytest.param(f"mqtt://ada:{'secret' * 20_000}@h", "at most", id="long"),
    ],
)
def test_a_mistake_is_named_without_the_password(url, cause):
    with pytest.raises(ValueError, match=cause) as raised:
        parse_broker_url(url)
    assert "secret" not in str(raised.value)


def test_printing_hides_the_password():
    address = parse_broker_url("mqtt://ada:secret@h")
    assert str(address) == "mqtt://ada@h:1883"
    assert "secret" not in repr(address)


def test_the_url_wins_over_a_password_file_and_that_over_the_environment(monkeypatch, tmp_path):
    monkeypatch.setenv(USERNAME_VARIABLE, "eve")
    monkeypatch.setenv(PASSWORD_VARIABLE, "from environment")
    file = tmp_path / "password"
    file.write_bytes(b"\xef\xbb\xbffrom file\r\n")
    assert parse_broker_url("h") == BrokerAddress("h", 1883, False, "eve", "from environment")
    assert parse_broker_url(f"h?password_file={file}").password == "from file"
    assert parse_broker_url(f"ada:own@h?password_file={file}").url() == "mqtt://ada:own@h:1883"
