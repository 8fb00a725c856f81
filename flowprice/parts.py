"""Parts: the files that give one agent its own share of a scenario, and nothing else."""

import hashlib
import json
from typing import TYPE_CHECKING, Literal, Self

from pydantic import BaseModel, ConfigDict, model_validator

from flowprice.errors import InputError
from flowprice_agents.coordinator import CoordinatorBlueprint
from flowprice_agents.machine import Blueprint
from flowprice_agents.member import MemberBlueprint
from flowprice_agents.profiles import profiles_of, role_from
from flowprice_agents.roles import CoordinatorRole, SourceRole
from flowprice_protocol.base import Amount
from flowprice_protocol.control import Roster
from flowprice_protocol.names import COORDINATOR, NODE, SOURCE, WORKER, Name, role_of, short_name
from flowprice_protocol.profiles import Profile
from flowprice_protocol.settings import Settings

if TYPE_CHECKING:
    from flowprice.scenario import Scenario
    from flowprice_agents.cast import Cast


class Part(BaseModel):
    """A source, worker or node has a ``profile``; the coordinator has the ``roster``."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Literal[1] = 1
    agent: Name
    profile: Profile = Profile()
    start: dict[str, dict[str, Amount]] | None = None
    roster: Roster | None = None
    settings: Settings = Settings()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        sources = self.profile.sources
        needs = {
            COORDINATOR: ("a roster", self.roster),
            NODE: ("a profile with a node", self.profile.node),
            WORKER: ("a profile with sources", sources),
            SOURCE: ("a profile with only itself", list(sources) == [short_name(self.agent)]),
        }
        if role_of(self.agent) not in needs:
            raise ValueError("agent must be coordinator, source/NAME, worker/NAME or node/NAME")
        what, is_there = needs[role_of(self.agent)]
        if not is_there:
            raise ValueError(f"{self.agent} needs {what}")
        return self

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.to_json().encode()).hexdigest()

    def to_json(self) -> str:
        document = {"format": self.format} | self.model_dump(mode="json", exclude_defaults=True)
        return json.dumps(document, indent=2) + "\n"

    def blueprint(self, patience: float | None) -> Blueprint:
        """``patience`` is how long to wait for the others; with None the agent never gives up."""
        if self.roster:
            return CoordinatorBlueprint(CoordinatorRole(), self.roster, self.settings, patience)
        return MemberBlueprint(role_from(self.agent, self.profile, self.start), patience)


def parts_of(scenario: "Scenario", cast: "Cast") -> list[Part]:
    """The coordinator's, the nodes' and the sources'."""
    try:
        profiles = profiles_of(cast, scenario.addresses)
    except ValueError as error:
        raise InputError(f"the agents' parts cannot be written: {error}") from None
    starts = {}
    for role in cast.sources:
        if isinstance(role, SourceRole) and role.start is not None:
            nodes = [short_name(node) for node in role.nodes]
            rows = zip(profiles[role.name].sources, role.start.tolist(), strict=True)
            starts[role.name] = {name: dict(zip(nodes, row, strict=True)) for name, row in rows}
    return [
        Part(agent=COORDINATOR, roster=cast.roster, settings=scenario.settings),
        *(Part(agent=a, profile=each, start=starts.get(a)) for a, each in profiles.items()),
    ]
