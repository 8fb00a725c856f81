import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from flowprice.cli import main
from flowprice.dashboard import listener, server
from flowprice.dashboard.cache import Cached
from flowprice.dashboard.listener import MAX_CLIENTS, Place, parse_place
from flowprice.dashboard.server import Dashboard
from flowprice.dashboard.view import MAX_FLOWS, view_json
from tests.dashboard.samples import fetch, large, small


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)


def test_status_json_is_the_result(showing):
    response = fetch(showing(small), "/status.json?fresh=1")
    assert response.headers["Content-Type"] == "application/json"
    assert response.text == small().to_json()


def test_head_has_the_length_but_no_body(showing):
    url = showing(small)
    with connect(url) as client:
        client.sendall(b"HEAD /metrics HTTP/1.0\r\n\r\n")
        head, _, body = client.makefile("rb").read().partition(b"\r\n\r\n")
    assert b"Content-Length: %d\r\n" % len(fetch(url, "/metrics").text) in head
    assert body == b""


def test_only_its_own_documents_can_be_read_and_nothing_else_done(showing):
    url = showing(small)
    for method in ("POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE"):
        response = fetch(url, "/status.json", method)
        assert (response.status, response.headers["Allow"]) == (405, "GET, HEAD")
    for path in ("/server.py", "/../server.py", "/%2e%2e/server.py", "/static/main.js"):
        assert fetch(url, path).status == 404
    for path in ("/", "/main.js", "/missing"):
        policy = fetch(url, path).headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none';")
        assert "unsafe" not in policy


def test_on_loopback_a_foreign_host_is_refused(showing):
    url = showing(small)
    expected = {
        **dict.fromkeys(["localhost", "LOCALHOST:9", "127.0.0.1:1", "[::1]:80"], 200),
        **dict.fromkeys(["other.test", "localhost.other.test", "127.0.0.1.test", "[", ""], 403),
    }
    found = {host: fetch(url, "/metrics", headers={"Host": host}).status for host in expected}
    assert found == expected


def test_on_all_addresses_any_host_is_served():
    dashboard = Dashboard(Place("0.0.0.0", 0), "default")
    with dashboard.watching(small):
        assert dashboard.is_public
        assert fetch(dashboard.url, "/metrics", headers={"Host": "verifier:8750"}).status == 200


def test_a_verifier_that_does_not_answer_is_no_stale_success(showing):
    def current():
        raise TimeoutError

    assert fetch(showing(current), "/metrics").status == 503


def test_many_pollers_share_one_look_at_the_cluster(showing, monkeypatch):
    now, looks = [0.0], []
    monkeypatch.setattr(server, "Cached", partial(Cached, clock=lambda: now[0]))
    url = showing(lambda: looks.append(1) or small(rounds=len(looks)))

    def rounds(_):
        return json.loads(fetch(url, "/view.json").text)["rounds"]

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(rounds, range(3 * MAX_CLIENTS))) == {1}
    now[0] += 10
    assert rounds(None) == 2


def test_clients_take_turns(showing, monkeypatch):
    pauses = []
    monkeypatch.setattr(listener, "time", SimpleNamespace(monotonic=float, sleep=pauses.append))
    url = showing(small)
    assert [fetch(url, "/").status for _ in range(3)] == [200] * 3
    assert pauses == [0, *[1 / listener.CLIENTS_PER_SECOND] * 2]


def test_idle_clients_make_room_for_one_that_asks(showing, monkeypatch):
    monkeypatch.setattr(listener, "CLIENT_SECONDS", 1e6)
    url = showing(small)
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(url)) for _ in range(MAX_CLIENTS)]
        assert fetch(url, "/metrics").status == 200
        assert idle[0].recv(1) == b""


def test_a_client_is_not_held_for_ever(showing, monkeypatch):
    monkeypatch.setattr(listener, "CLIENT_SECONDS", 0.0)
    with connect(showing(small)) as client:
        assert client.recv(1) == b""


def test_the_view_of_a_large_cluster_keeps_its_largest_sources_and_its_totals():
    view = json.loads(view_json(large(300, 100), "default"))
    kept = MAX_FLOWS // 100
    assert [each["name"] for each in view["sources"]] == [f"s{n}" for n in range(300 - kept, 300)]
    assert view["sourceCount"] == 300
    drawn = sum(flow for stream in view["streams"] for _, flow in stream["flows"])
    assert drawn == pytest.approx(300 * 301 / 2)


def test_absent_and_drained_sources_offer_nothing():
    result = small(rates={"eu": 40.0, "us": 20.0, "hosted": 7.0})
    result.live["members"]["source/us"] = {"state": "drained", "trouble": None}
    view = json.loads(view_json(result, "default"))
    assert view["offered"] == 40
    assert [each["state"] for each in view["sources"]] == ["present", "drained", "absent"]


def test_the_default_port_is_used_if_free_and_otherwise_any(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as other:
        default = Place(*other.getsockname())
        monkeypatch.setattr(listener, "DEFAULT_PLACE", default)
        with listener.listen(None, print) as second:
            assert second.place.host == default.host
            assert second.place.port not in (0, default.port)
    with listener.listen(None, print) as first:
        assert first.place == default


def test_a_port_that_was_asked_for_and_is_taken_is_an_error(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        assert main(["serve", "paper", "--dashboard", str(port)]) == 2
    assert f"cannot listen on 127.0.0.1:{port}: the port is taken" in capsys.readouterr().err


@pytest.mark.parametrize("text", ["", "web", "65536", "-1", ":80", "::1:80", "http://a:80"])
def test_a_bad_place_is_refused(text, capsys):
    assert main(["serve", "paper", f"--dashboard={text}"]) == 2
    assert "expected a port from 0 to 65535" in capsys.readouterr().err


def test_places():
    places = [str(parse_place(text)) for text in ("0", "localhost:80", "[::1]:8750")]
    assert places == ["127.0.0.1:0", "localhost:80", "[::1]:8750"]
