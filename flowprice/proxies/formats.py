"""Each proxy's way of writing a pool of weighted servers."""

import json
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from flowprice.proxies.endpoint import Endpoint

DEFAULT_POOL = "app"


@dataclass(frozen=True)
class Server:
    node: str
    endpoint: Endpoint
    weight: int


@dataclass(frozen=True)
class Format:
    """``render(pool, servers, comments)`` gives the file. A pool is what ``pool_word`` says."""

    title: str
    pool_word: str
    pool_pattern: str
    pool_rule: str
    max_weight: int
    render: Callable[[str, Sequence[Server], Sequence[str]], str]

    def check_pool(self, pool: str) -> None:
        if not (re.fullmatch(self.pool_pattern, pool) and pool.isprintable()):
            raise ValueError(
                f"{pool!r} cannot name an {self.title} {self.pool_word}; use {self.pool_rule}"
            )


def server_name(node: str) -> str:
    """A node's name in the characters that HAProxy allows: ``a b`` becomes ``a:20b``.

    This is percent-encoding with a colon, so no two names collide, whichever nodes join later.
    """
    raw = node.encode(errors="surrogatepass")
    return re.sub(rb"[^A-Za-z0-9_.-]", lambda byte: b":%02X" % byte[0][0], raw).decode()


def endpoint_weights(servers: Sequence[Server]) -> dict[Endpoint, int]:
    """Weights as Envoy takes them: it rejects 0, and keeps only one entry for an address."""
    weights: Counter[Endpoint] = Counter()
    for server in servers:
        weights[server.endpoint] += server.weight
    return dict(+weights)


def _envoy(cluster: str, servers: Sequence[Server], _comments: Sequence[str]) -> str:
    endpoints = [
        {
            "endpoint": {
                "address": {"socket_address": {"address": at.host, "port_value": at.port}}
            },
            "load_balancing_weight": weight,
        }
        for at, weight in endpoint_weights(servers).items()
    ]
    assignment = {
        "@type": "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment",
        "cluster_name": cluster,
        "endpoints": [{"lb_endpoints": endpoints}],
    }
    return json.dumps({"resources": [assignment]}, indent=2, ensure_ascii=False) + "\n"


def _haproxy(backend: str, servers: Sequence[Server], comments: Sequence[str]) -> str:
    lines = [f"backend {backend}", "    balance roundrobin"]
    for server in servers:
        name = server_name(server.node)
        lines.append(f"    server {name} {server.endpoint} weight {server.weight}")
    return _commented(comments, lines)


def _nginx(upstream: str, servers: Sequence[Server], comments: Sequence[str]) -> str:
    lines = [f"upstream {upstream} {{"]
    for server in servers:
        weight = f"weight={server.weight}" if server.weight else "down"
        lines.append(f"    server {server.endpoint} {weight};  # {server_name(server.node)}")
    return _commented(comments, [*lines, "}"])


def _commented(comments: Sequence[str], lines: Sequence[str]) -> str:
    return "\n".join([*(f"# {comment}" for comment in comments), *lines]) + "\n"


# Only HAProxy's cap is the proxy's own. 1000 keeps a share within about 0.1 percentage points.
ENVOY = Format("Envoy", "cluster", r".{1,200}", "up to 200 printable characters", 1000, _envoy)
HAPROXY = Format(
    "HAProxy", "backend", r"[A-Za-z0-9_.:-]{1,200}", "letters, digits and _ . : -", 256, _haproxy
)
NGINX = Format(
    "nginx", "upstream", r"[A-Za-z0-9_.-]{1,200}", "letters, digits and _ . -", 1000, _nginx
)
FORMATS = {"envoy": ENVOY, "haproxy": HAPROXY, "nginx": NGINX}
