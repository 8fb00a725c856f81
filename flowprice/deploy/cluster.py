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
from flowprice_protocol.names import BROKER, VERIFIER
from flowprice_protocol.topics import Topics

ACL_FILE = "acl"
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

    @property
    def services(self) -> list[Service]:
        return [*self.members, self.verifier]

    @property
    def logins(self) -> dict[str, str]:
        """Each user's agent, in the order of the ACL and of the broker's login folders."""
        return {service.name: service.agent for service in self.services}

    @property
    def port(self) -> int:
        return 8883 if self.tls else 1883

    def files(self) -> dict[str, str]:
        return {service.file: service.content for service in self.services} | {ACL_FILE: self.acl()}

    def acl(self) -> str:
        topics = Topics(self.name)
        return "\n".join(
            f"user {user}\n"
            + "".join(f"topic write {topic}\n" for topic in topics.publications(agent))
            + "".join(f"topic read {topic}\n" for topic in topics.subscriptions(agent))
            for user, agent in self.logins.items()
        )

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
            return ["agent", "--part", file, "--state", f"{places.STATE}/db", "--stay", *common]
        outputs = ["-o", places.RESULT, "--trace", places.TRACE]
        return ["agent", VERIFIER, "--scenario", file, *outputs, "--wait", _WAIT, *common]


def cluster_of(
    scenario: Scenario, *, workers: int | None, name: str = DEFAULT_CLUSTER, tls: bool = False
) -> Cluster:
    """The demand must fit."""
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
    return Cluster(members, verifier, workers_for(scenario, workers), name, tls)


def literal(text: str) -> str:
    """Text that Compose and Swarm will not search for variables."""
    return text.replace("$", "$$")


def agent_label(agent: str) -> dict[str, str]:
    return {places.AGENT_LABEL: quote(agent)}
