"""Fault plans from files, mappings and flags, checked against the agents of a run."""

import argparse
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from flowprice.documents import Document, Mistake, validate
from flowprice.documents.mistakes import Place, unknown
from flowprice.documents.validation import checked
from flowprice.errors import InputError
from flowprice_agents.cast import Cast
from flowprice_lab.faults.plan import FAULTS, FaultEvent, FaultPlan, NetworkRule
from flowprice_protocol.names import BROKER, COORDINATOR, NODE, SOURCE

PlanSource = FaultPlan | Mapping[str, Any] | str | os.PathLike[str] | None

_NETWORK_FLAGS = {
    "latency": ("TIME", "delay every delivery, as in 20ms"),
    "jitter": ("TIME", "vary each delay by up to this much, which reorders messages"),
    "loss": ("CHANCE", "lose deliveries, as in 0.1 or 10%%"),
    "duplicate": ("CHANCE", "deliver twice"),
}
_CONTENT = re.compile(r"^(?!---\s*$)[ \t]*[^#\s]", re.MULTILINE)
_EVENT_FLAG = re.compile(r"(?P<target>.+)@(?P<round>\d+)(?::(?P<lasts>[^@]+))?", re.DOTALL)


def add_fault_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("faults (flags add to the file's plan)")
    group.add_argument("--faults", metavar="FILE", help="a fault plan in YAML or JSON")
    for name, (metavar, summary) in _NETWORK_FLAGS.items():
        group.add_argument(f"--{name}", metavar=metavar, help=summary)
    group.add_argument(
        "--affect", action="append", metavar="AGENT", help="limit those four to this agent's links"
    )
    for fault in FAULTS:
        group.add_argument(
            f"--{fault}",
            action="append",
            default=[],
            metavar="AGENT@ROUND[:TIME]",
            help=f"{fault} it in that round, for a time or for good, as in source/P3@2:500ms",
        )
    group.add_argument("--seed", type=int, help="seed of the random faults (default 0)")


def plan_from(arguments: argparse.Namespace, cast: Cast, *, own_broker: bool) -> FaultPlan:
    """The file's plan together with the flags'."""
    plan = resolved(arguments.faults, cast, own_broker=own_broker)
    network, events = list(plan.network), list(plan.events)
    rule = {name: value for name in _NETWORK_FLAGS if (value := getattr(arguments, name))}
    if arguments.affect and not rule:
        raise InputError("--affect needs one of --latency, --jitter, --loss and --duplicate")
    names = _Names(cast, own_broker)
    if rule:
        with Document("options").naming_mistakes():
            agents = names.of_links(arguments.affect or [], ("affect",))
            network.append(checked(rule | {"agents": agents}, NetworkRule))
    for fault in FAULTS:
        for text in getattr(arguments, fault):
            with Document(f"--{fault} {text}").naming_mistakes():
                if not (match := _EVENT_FLAG.fullmatch(text)):
                    raise Mistake("expected AGENT@ROUND or AGENT@ROUND:TIME, as in node/a@2:1s")
                event = {"round": match["round"], fault: match["target"], "for": match["lasts"]}
                events.append(names.in_event(checked(event, FaultEvent), ()))
    seed = plan.seed if arguments.seed is None else arguments.seed
    return validate({"seed": seed, "network": network, "events": events}, FaultPlan, "options")


def read_plan(source: PlanSource) -> tuple[Document, FaultPlan]:
    """The plan with its names as written, and the document that can place a mistake in them."""
    document = Document("faults")
    content: object = source or {}
    if isinstance(source, str | os.PathLike):
        document = Document.read(source)
        # Every key is optional, so a file of nothing but comments is a plan without faults.
        content = document.parse() if _CONTENT.search(document.text) else {}
    with document.naming_mistakes():
        return document, checked(content, FaultPlan)


def resolved(source: PlanSource, cast: Cast, *, own_broker: bool) -> FaultPlan:
    """The plan with each name replaced by the agents that it stands for."""
    document, plan = read_plan(source)
    with document.naming_mistakes():
        names = _Names(cast, own_broker)
        network = [
            rule.model_copy(update={"agents": names.of_links(rule.agents, ("network", at))})
            for at, rule in enumerate(plan.network)
        ]
        events = [names.in_event(event, ("events", at)) for at, event in enumerate(plan.events)]
    return plan.model_copy(update={"network": network, "events": events})


class _Names:
    """A source that a worker hosts stands for that worker."""

    def __init__(self, cast: Cast, own_broker: bool) -> None:
        self._own_broker = own_broker
        roster = cast.roster
        self._agents: dict[str, Sequence[str]] = {
            f"{SOURCE}/*": list(roster.sources),
            f"{NODE}/*": roster.nodes,
            **{name: [name] for name in (COORDINATOR, BROKER, *roster.sources, *roster.nodes)},
            **{source: [host] for source, host in cast.hosts.items()},
        }

    def of_links(self, names: Sequence[str], place: Place) -> list[str]:
        """Every delivery passes through the broker."""
        agents = self._expanded(names, place)
        return [] if BROKER in agents else agents

    def in_event(self, event: FaultEvent, place: Place) -> FaultEvent:
        place = (*place, event.fault) if place else ()
        targets = self._expanded(event.targets, place)
        if BROKER in targets and event.fault != "partition" and not self._own_broker:
            raise Mistake(f"cannot {event.fault} a broker that this run did not start", place)
        return event.model_copy(update={event.fault: targets})

    def _expanded(self, names: Sequence[str], place: Place) -> list[str]:
        for name in names:
            if name not in self._agents:
                raise Mistake(unknown("agent", name, self._agents), place)
        return list(dict.fromkeys(agent for name in names for agent in self._agents[name]))
