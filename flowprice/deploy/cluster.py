"""What runs in a cluster's containers, whichever tool starts them."""

from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from flowprice.deploy import places
from flowprice.deploy.names import service_names
from flowprice.errors import InputError
from flowprice.options import DEFAULT_CLUSTER
from flowprice.parts import parts_of
from flowprice.running.casting import NoStartError, cast_for, workers_for
from flowprice.scenario import Scenario
from flowprice.scenario.writing import to_text
from flowprice_protocol.names import BROKER, OPERATOR, VERIFIER, VIEWER
from flowprice_protocol.topics import Topics

ACL_FILE = "acl"
# A container that rejoins the network may get another address, and its old connection then only
# falls silent. With this, TCP gives that up after 3 s of no answer, well within a run's deadline.
SYSCTLS = {"net.ipv4.tcp_retries2": 3}
_WAIT = "120s"


class Service(NamedTuple):
    """``file`` holds all that the agent is told, and ``content`` is its text."""

    agent: str
    name: str
    file: str
    content: str

    @property
    def file_inside(self) -> str:
        return places.SCENARIO_NAME if self.agent == VERIFIER else places.PART_NAME


@dataclass(frozen=True)
class Cluster:
    """``members`` begins with the coordinator. ``tls`` is for the cluster's own broker."""

    members: list[Service]
    verifier: Service
    workers: int | None
    name: str
    tls: bool
    live: bool
    ceiling: float | None

    @property
    def services(self) -> list[Service]:
        return [*self.members, self.verifier]

    @property
    def clients(self) -> dict[str, tuple[str, ...]]:
        """The logins that are for people, and whom each may speak as."""
        return {OPERATOR: (OPERATOR, VIEWER), VIEWER: (VIEWER,)} if self.live else {}

    @property
    def logins(self) -> dict[str, tuple[str, ...]]:
        """Whom each user may speak as, in the order of the ACL and the broker's login folders."""
        return {service.name: (service.agent,) for service in self.services} | self.clients

    @property
    def port(self) -> int:
        return 8883 if self.tls else 1883

    def files(self) -> dict[str, str]:
        return {service.file: service.content for service in self.services} | {ACL_FILE: self.acl()}

    def acl(self) -> str:
        topics = Topics(self.name)
        sections = []
        for user, agents in self.logins.items():
            rules = [
                *(f"topic write {x}" for agent in agents for x in topics.publications(agent)),
                *(f"topic read {x}" for agent in agents for x in topics.subscriptions(agent)),
            ]
            sections.append("\n".join([f"user {user}", *dict.fromkeys(rules), ""]))
        return "\n".join(sections)

    def url(self, user: str) -> str:
        """Where this user finds the cluster's own broker."""
        scheme, trust = ("mqtts", f"&ca={places.AUTHORITY}") if self.tls else ("mqtt", "")
        return f"{scheme}://{user}@{BROKER}?password_file={places.PASSWORD}{trust}"

    def command(self, service: Service, folder: str = places.CONFIG) -> list[str]:
        """The arguments of ``flowprice``, with the service's file in that folder."""
        file = f"{folder}/{service.file_inside}"
        common = ["--ready-file", places.READY]
        if self.name != DEFAULT_CLUSTER:
            common.append(f"--cluster={literal(self.name)}")
        if service.agent != VERIFIER:
            stay = "--live" if self.live else "--stay"
            return ["agent", "--part", file, "--state", f"{places.STATE}/db", stay, *common]
        if self.live:
            common += ["--workers", str(self.workers)] if self.workers else []
            common += ["--ceiling", str(self.ceiling)] if self.ceiling else []
            dashboard = ["--dashboard", f"0.0.0.0:{places.DASHBOARD_PORT}"]
            return ["serve", file, "--no-agents", "--state", places.STATE, *dashboard, *common]
        outputs = ["-o", places.RESULT, "--trace", places.TRACE]
        return ["agent", VERIFIER, "--scenario", file, *outputs, "--wait", _WAIT, *common]


def cluster_of(
    scenario: Scenario,
    *,
    workers: int | None = None,
    name: str = DEFAULT_CLUSTER,
    tls: bool = False,
    live: bool = False,
    ceiling: float | None = None,
) -> Cluster:
    """The demand must fit, unless the cluster is live."""
    try:
        parts = parts_of(scenario, cast_for(scenario, workers))
    except NoStartError as error:
        raise InputError(str(error)) from None
    names = service_names([part.agent for part in parts])
    members = [
        Service(part.agent, names[part.agent], f"parts/{names[part.agent]}.json", part.to_json())
        for part in parts
    ]
    verifier = Service(VERIFIER, VERIFIER, places.SCENARIO_NAME, to_text(scenario, "json"))
    return Cluster(members, verifier, workers_for(scenario, workers), name, tls, live, ceiling)


def literal(text: str) -> str:
    """Text that Compose and Swarm will not search for variables."""
    return text.replace("$", "$$")


def agent_label(agent: str) -> dict[str, str]:
    return {places.AGENT_LABEL: quote(agent)}
