"""A simulated run that is inspected at every step, and can kill an agent in mid-event."""

from collections import Counter, defaultdict
from typing import cast

from flowprice_agents.checkpoint import Checkpoint
from flowprice_agents.machine import Machine
from flowprice_agents.member import Member, MemberBlueprint
from flowprice_agents.witness import WitnessRole, is_over
from flowprice_lab.faults.director import CURES, FaultDirector
from flowprice_lab.faults.plan import FAULTS, FaultEvent
from flowprice_lab.faults.weather import Weather
from flowprice_lab.rehearsal import join_patience
from flowprice_lab.simulator import Simulator
from flowprice_lab.tester.cases import Ordeal, Stage
from flowprice_lab.tester.invariants import Inspector
from flowprice_protocol.base import Message
from flowprice_protocol.names import VERIFIER
from flowprice_protocol.rounds import Commit
from flowprice_solver.arrays import Floats

# The coordinator allows a stall four deadlines, and the verifier allows the coordinator one more.
_DEADLINES_TO_FAIL = 6
_MAX_MESSAGES = 200_000
_STATES_LOST = 2


class Harness:
    """``story`` gets a line for each fault, cure and committed round."""

    def __init__(self, stage: Stage, ordeal: Ordeal, inspector: Inspector) -> None:
        self.story: list[str] = []
        self.moments: Counter[str] = Counter()
        self._inspector, self._crashes = inspector, ordeal.crashes
        self._patience = _DEADLINES_TO_FAIL * stage.settings.deadline
        self._weather = Weather(ordeal.plan, spare=ordeal.spare)
        self._simulator = Simulator(self._weather, on_send=self._on_send, on_step=self._on_step)
        self._director = FaultDirector(ordeal.plan, self._simulator, self)
        self._states: defaultdict[str, list[Checkpoint]] = defaultdict(list)
        self._in_force: set[tuple[str, str]] = set()
        self._disks: Counter[str] = Counter()
        self._last_news = 0.0
        patience = join_patience(stage.settings)
        self._simulator.add(MemberBlueprint(WitnessRole(self._director), patience))
        for blueprint in stage.troupe.blueprints(stage.settings, patience):
            self._simulator.add(blueprint)
        self._witness = cast("Member", self._simulator.machine(VERIFIER))

    @property
    def counts(self) -> Counter[str]:
        return self._simulator.counts + self._weather.counts + self._director.counts + self._disks

    @property
    def struck(self) -> set[str]:
        """Who is still killed, paused or cut off."""
        return {target for _, target in self._in_force}

    def run(self) -> str | None:
        """The failure that the verifier reports, if any."""
        self._simulator.run(
            lambda: (
                is_over(self._witness)
                or self._inspector.violation is not None
                or self._simulator.now() > self._last_news + self._patience
                or self.moments["sent"] > _MAX_MESSAGES
            )
        )
        if not is_over(self._witness):
            self._inspector.fail("bounded time", f"no end in sight {self._witness.position}")
        return self._witness.outcome.failure if self._witness.outcome else None

    def began(self, now: float) -> None:
        self._tell("a run begins", now)

    def committed(self, commit: Commit, flows: Floats, now: float) -> None:
        self._inspector.committed(commit, flows, now)
        self._tell(f"round {commit.round} committed: {commit.verdict}", now)

    def happened(self, action: str, target: str, now: float) -> None:
        for fault in FAULTS:
            if action == fault:
                self._in_force.add((fault, target))
            elif action == CURES[fault]:
                self._in_force.discard((fault, target))
        self._tell(f"{action} {target}", now)

    def _tell(self, news: str, now: float) -> None:
        self._last_news = now
        self.story.append(f"{now:9.3f} s  {news}")

    def _on_send(self, message: Message) -> None:
        self._inspector.sent(message)
        self._pass("sent", message.sender)

    def _on_step(self, machine: Machine) -> None:
        memory, states = machine.memory, self._states[machine.name]
        if isinstance(memory, Checkpoint) and not (states and states[-1] is memory):
            states.append(memory)
            self._inspector.stored(machine.name, memory)
            self._pass("stored", machine.name)

    def _pass(self, moment: str, agent: str) -> None:
        if agent == VERIFIER:
            return
        self.moments[moment] += 1
        for crash in self._crashes:
            if (crash.moment, crash.after) != (moment, self.moments[moment]):
                continue
            self._tell(
                f"{agent} has just {moment}; its state is {crash.disk}", self._simulator.now()
            )
            self._director.strike(FaultEvent(at=0.0, kill=[agent], lasts=crash.lasts))
            self._disks[f"state_{crash.disk}"] += 1
            if crash.disk != "kept":
                lost = 1 + crash.after % _STATES_LOST
                older = self._states[agent][:-lost] if crash.disk == "stale" else []
                self._simulator.wipe(agent, older[-1] if older else None)
