"""Back ends, real proxies and traffic on loopback, for any test that steers a proxy."""

import http.client
import socket
import socketserver
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import pytest

from flowprice.experiments.proxies.launch import find_program, running_proxy
from flowprice.proxies.formats import DEFAULT_BACKEND, FORMATS

EXAMPLES = Path(__file__).parents[2] / "deploy" / "proxies"
LIVE_PROXIES = ["haproxy", "envoy"]
AWKWARD_NAMES = ["a b/é;#", "a_b___", "a:20b:2F:C3:A9:3B:23", "#1", "x\n}\nbackend evil", '"$x\\']

_MAIN_CONFIGS = {"haproxy": "haproxy.cfg", "envoy": "envoy.yaml"}
_MAX_BACKGROUND_REQUESTS = 200_000


def program(name):
    return find_program(name) or pytest.skip(f"{name} is not installed")


def ipv6_loopback():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return None
    return "::1"


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        body = self.server.node.encode()
        with suppress(OSError):
            for line in self.rfile:
                if line == b"\r\n":
                    head = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body)
                    self.wfile.write(head + body)


class _Backend(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, node, host):
        self.node = node
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, 0), _Handler)


@contextmanager
def backends(nodes, host="127.0.0.1"):
    """HTTP servers that answer with their node's name. Yields node -> address."""
    addresses = {}
    with ExitStack() as stack:
        for node in nodes:
            server = stack.enter_context(_Backend(node, host))
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            stack.callback(server.shutdown)
            port = server.server_address[1]
            addresses[node] = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        yield addresses


def example_proxy(kind, pool=None):
    """A context that runs the example config and yields a RunningProxy.

    ``pool`` is the text of an export. Without it the proxy has no server until it is steered.
    """
    program(kind)
    config = (EXAMPLES / _MAIN_CONFIGS[kind]).read_text()
    return running_proxy(kind, config, pool or FORMATS[kind].render(DEFAULT_BACKEND, [], []))


def send(port, count, stop=None):
    """Send requests one after another, and count who answered. Any failure raises."""
    answers = Counter()
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        while answers.total() < count and not (answers and stop and stop.is_set()):
            connection.request("GET", "/")
            response = connection.getresponse()
            body = response.read().decode()
            assert response.status == 200, body
            answers[body] += 1
    return answers


def settled(running, count):
    """Envoy confirms a change just before its worker has it, so a few requests do not count."""
    send(running.port, 5)
    return send(running.port, count)


@contextmanager
def continuous_traffic(port, clients=2):
    """Keep requests flowing during the block. A failed one raises at its end.

    Yields a counter of who answered, which is filled when the block ends.
    """
    answers, stop = Counter(), threading.Event()
    with ThreadPoolExecutor(clients) as pool:
        runs = [pool.submit(send, port, _MAX_BACKGROUND_REQUESTS, stop) for _ in range(clients)]
        try:
            yield answers
        finally:
            stop.set()
    for run in runs:
        answers.update(run.result())


def assert_follows(answers, flows, tolerance=0.02):
    """Every node's share of the answers is near its share of the flows."""
    assert set(answers) <= {node for node, flow in flows.items() if flow > 0}
    shares = {node: answers[node] / answers.total() for node in flows}
    wanted = {node: flow / sum(flows.values()) for node, flow in flows.items()}
    assert shares == pytest.approx(wanted, abs=tolerance)
