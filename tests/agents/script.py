"""Protocol tests as scripts: lose these messages, kill that agent, let it settle."""

import flowprice
from flowprice.cluster.partitioning import partition_for
from flowprice.cluster.recorder import Recorder
from flowprice.scenario.overrides import with_settings
from flowprice_agents.core.collector import SplitCollector, is_over
from flowprice_agents.core.member import MemberSpec
from flowprice_agents.sim.simulator import Simulator
from flowprice_protocol.control import SHORT_ROUNDS
from tests.cluster.harness import SMALL

HOP = 0.001


class Script:
    """The small scenario on the simulator, where every delivery takes one hop.

    ``features`` are those that the verifier offers.
    """

    def __init__(
        self,
        method="algorithm1",
        rounds=4,
        scenario=SMALL,
        workers=None,
        features=(SHORT_ROUNDS,),
        **settings,
    ):
        scenario = with_settings(
            flowprice.load(scenario), method=method, max_rounds=rounds, **settings
        )
        self.sent = []
        self.recorder = Recorder(scenario)
        self._losses = []
        self.hop = HOP
        self.simulator = Simulator(self, on_send=self.sent.append)
        self.simulator.add(MemberSpec(SplitCollector(self.recorder), 10.0, features))
        for spec in partition_for(scenario, workers).specs(scenario.settings, 10.0):
            self.simulator.add(spec)
        self.machine, self.inject = self.simulator.machine, self.simulator.inject

    def delays(self, sender, receiver):
        is_lost = (sender, receiver) in self._losses
        return [] if is_lost else [self.hop]

    def until(self, kind, number):
        """Run until this kind of message has been sent in that round."""
        assert self.simulator.run(lambda: self.find(kind, number), 1000)

    def find(self, kind, number=None):
        return [each for each in self.sent if each.kind == kind and number in (None, each.round)]

    def lose(self, sender, receiver, seconds):
        self._losses.append((sender, receiver))
        self.simulator.call_later(seconds, lambda: self._losses.remove((sender, receiver)))

    def deliver(self, receiver, message):
        self.simulator.handle(receiver, lambda now: self.machine(receiver).receive(message, now))

    def restart(self, agent, *, wipe=False, older=None):
        self.inject("kill", agent)
        if wipe or older:
            self.simulator.wipe(agent, older)
        self.inject("restart", agent)

    def settle(self):
        """The final flows as bytes, or the failure."""
        collector = self.machine("verifier")
        assert self.simulator.run(lambda: is_over(collector), 1000)
        return (
            collector.outcome and collector.outcome.failure
        ) or self.recorder.last.flows.tobytes()

    def transcript(self, number):
        """The kinds sent in a round, with their senders' roles, each once and in order."""
        said = (f"{m.sender.partition('/')[0]} {m.kind}" for m in self.sent if m.round == number)
        return list(dict.fromkeys(line for line in said if not line.endswith(("split", "seen"))))

    @property
    def runs(self):
        return len({start.run for start in self.find("start")})
