"""A cluster as a Compose file, in the syntax that both version 1.29 and version 2 read."""

from typing import Any

from flowprice.deploy import places
from flowprice.deploy.cluster import ACL_FILE, SYSCTLS, Cluster, Service, agent_label, literal
from flowprice.deploy.images import Images
from flowprice.deploy.names import digest
from flowprice.deploy.yaml_writing import Inline, Shared, to_yaml
from flowprice.options import BROKER_VARIABLE
from flowprice_protocol.names import BROKER, COORDINATOR, VERIFIER

FILE = "docker-compose.yml"
NETWORK = "cluster"

_USAGE = """\
  docker compose up                             run, and write out/result.json
  docker compose up --exit-code-from verifier   the same, then stop with the verdict's exit code
  docker compose down --volumes                 remove the containers, passwords and state"""

_LIVE_USAGE = f"""\
  docker compose up -d             the dashboard is at http://127.0.0.1:{places.DASHBOARD_PORT}
  docker compose run --rm viewer   the status
  docker compose run --rm operator set source/NAME --rate 95
  docker compose down --volumes    remove the containers, passwords and state"""

_CONFINED = {
    "restart": "unless-stopped",
    "read_only": True,
    "tmpfs": Inline([places.SCRATCH]),
    "cap_drop": Inline(["ALL"]),
    "security_opt": Inline(["no-new-privileges:true"]),
}


def compose_file(cluster: Cluster, images: Images, files: str) -> str:
    """``files`` is the folder of the cluster's files, as seen from the Compose file."""
    files = literal(files)
    agent = Shared(
        "agent",
        {
            "image": images.name(),
            "pull_policy": "never",
            "networks": Inline([NETWORK]),
            "depends_on": Inline([BROKER, COORDINATOR]),
            "sysctls": SYSCTLS,
            **_CONFINED,
        },
    )
    services = {BROKER: _broker(cluster, images, files)}
    for service in cluster.services:
        services[service.name] = agent.plus(_agent(cluster, service, files))
    # One service builds the image that all share.
    services[COORDINATOR] |= {
        "build": images.build(),
        "pull_policy": "build",
        "depends_on": Inline([BROKER]),
    }
    services[VERIFIER] |= _verifier(cluster, services[VERIFIER])
    for client in cluster.clients:
        services[client] = agent.plus(_client(cluster, client))
    volumes = [
        *(f"login-{user}" for user in cluster.logins),
        *(f"state-{service.name}" for service in cluster.services),
        *(["tls"] if cluster.tls else []),
    ]
    document = {
        "x-agent": agent,
        "services": services,
        # Agents can reach only each other. A port can be published only from an ordinary network.
        "networks": {NETWORK: {"internal": True}, "published": {}},
        "volumes": {volume: {} for volume in volumes},
    }
    return to_yaml(document, _LIVE_USAGE if cluster.live else _USAGE)


def _broker(cluster: Cluster, images: Images, files: str) -> dict[str, Any]:
    logins = [f"login-{user}:/logins/{at}" for at, user in enumerate(cluster.logins, 1)]
    return {
        "image": images.name("-broker"),
        "build": images.build(broker=True),
        "pull_policy": "build",
        **({"command": Inline(["tls"])} if cluster.tls else {}),
        "networks": Inline([NETWORK, "published"]),
        "ports": [f"127.0.0.1:${{FLOWPRICE_MQTT_PORT:-}}:{cluster.port}"],
        "volumes": [
            f"{files}/{ACL_FILE}:{places.CONFIG}/{ACL_FILE}:ro,z",
            *(["tls:/tls"] if cluster.tls else []),
            *logins,
        ],
        "labels": _labels(BROKER, cluster.acl()),
        **_CONFINED,
    }


def _agent(cluster: Cluster, service: Service, files: str) -> dict[str, Any]:
    return {
        "command": Inline(cluster.command(service)),
        "environment": {BROKER_VARIABLE: cluster.url(service.name)},
        "volumes": [
            f"{files}/{service.file}:{places.CONFIG}/{service.file_inside}:ro,z",
            f"login-{service.name}:{places.LOGIN}:ro",
            f"state-{service.name}:{places.STATE}",
        ],
        "labels": _labels(service.agent, service.content),
    }


def _verifier(cluster: Cluster, plain: dict[str, Any]) -> dict[str, Any]:
    workers = {places.WORKERS_LABEL: str(cluster.workers)} if cluster.workers else {}
    members = Inline([BROKER, *(member.name for member in cluster.members)])
    if cluster.live:
        port = places.DASHBOARD_PORT
        return {
            "labels": plain["labels"] | workers | {places.LIVE_LABEL: "true"},
            "depends_on": members,
            "networks": Inline([NETWORK, "published"]),
            "ports": [f"127.0.0.1:${{FLOWPRICE_DASHBOARD_PORT-{port}}}:{port}"],
        }
    return {
        "volumes": [*plain["volumes"], f"./out:{places.OUT}:z"],
        "labels": plain["labels"] | workers,
        "depends_on": members,
        "restart": "no",
        # Root only to hand out/ to its user, and then to become that user.
        "user": "0:0",
        "cap_add": Inline(["CHOWN", "DAC_OVERRIDE", "SETGID", "SETUID"]),
    }


def _client(cluster: Cluster, user: str) -> dict[str, Any]:
    """Its profile keeps it out of ``up``; it is for ``docker compose run``."""
    return {
        "profiles": Inline(["clients"]),
        "command": Inline(["status"]),
        "environment": {BROKER_VARIABLE: cluster.url(user)},
        "volumes": [f"login-{user}:{places.LOGIN}:ro"],
        "depends_on": [],
        "restart": "no",
        "healthcheck": {"disable": True},
    }


def _labels(agent: str, content: str) -> dict[str, str]:
    """Compose replaces a container when its labels change, but does not look at mounted files."""
    return agent_label(agent) | {places.FILE_LABEL: digest(content)}
