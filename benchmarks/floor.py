"""The floor of a round: bare clients that replay the topics and payloads of a real one."""

import json
import tempfile
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, cast

from benchmarks.figures import BenchmarkError
from benchmarks.programs import python
from flowprice.cluster.partitioning import partition_for
from flowprice.cluster.recorder import Recorder
from flowprice.scenario import Scenario
from flowprice.scenario.overrides import with_settings
from flowprice_agents.sim.fault_plan import FaultPlan
from flowprice_agents.sim.run import run_simulated
from flowprice_protocol.base import Message
from flowprice_protocol.names import role_of
from flowprice_protocol.topics import Topics

_REPLAYED_ROUND = 2
# For each role: the kinds that it waits for, then the kind that it sends.
_VERIFIER = ["split > seen", "commit >"]
_STEPS = {
    "algorithm1": {
        "source": ["> split", "price > direction", "commit >"],
        "node": ["> price", "direction > bound", "commit >"],
        "coordinator": ["price direction bound seen > commit"],
        "verifier": _VERIFIER,
    },
    "newton": {
        "source": [
            *("> split", "> sensitivity", "> correction"),
            *("forecast target > direction", "price commit >"),
        ],
        "node": ["> price", "> correction", "forecast target direction commit >"],
        "coordinator": [
            *("price sensitivity > forecast", "correction > target"),
            "direction seen > commit",
        ],
        "verifier": _VERIFIER,
    },
}


def one_round(scenario: Scenario) -> list[Message]:
    """Every message of an ordinary round, from the simulator."""
    short = with_settings(scenario, max_rounds=_REPLAYED_ROUND)
    sent: list[Message] = []
    partition = partition_for(short, None)
    run_simulated(partition, short.settings, FaultPlan(), Recorder(short), on_send=sent.append)
    return [message for message in sent if message.round == _REPLAYED_ROUND]


def parts(scenario: Scenario) -> dict[str, dict[str, Any]]:
    """Each agent's subscriptions and steps, for ``bare_client``."""
    topics = Topics("run-0123456789ab")
    messages = {(each.sender, each.kind): each for each in one_round(scenario)}
    counts = Counter(kind for _, kind in messages)

    def step(agent: str, line: str) -> tuple[dict[str, int], str, str]:
        awaited, sent = (side.split() for side in line.split(">"))
        waits = {kind: counts[kind] for kind in awaited}
        if not sent:
            return waits, "", ""
        message = messages[agent, sent[0]]
        return waits, topics.of_message(message), message.payload.decode()

    steps = _STEPS[scenario.settings.method]
    return {
        agent: {
            "filters": topics.subscriptions(agent),
            "steps": [step(agent, line) for line in steps[role_of(agent)]],
        }
        for agent in dict.fromkeys(agent for agent, _ in messages)
    }


def replay(agents: dict[str, dict[str, Any]], port: int, rounds: int) -> list[float]:
    """The seconds between commits."""
    with tempfile.TemporaryDirectory() as folder:
        plan = Path(folder, "plan.json")
        plan.write_text(json.dumps({"port": port, "rounds": rounds, "agents": agents}))
        with python("-m", "benchmarks.bare_client", str(plan)) as process:
            output = cast("IO[str]", process.stdout)
            if any(output.readline() != "ready\n" for _ in agents):
                raise BenchmarkError("a bare client did not start")
            cast("IO[str]", process.stdin).close()
            printed = output.read()
    try:
        return [late - early for early, late in pairwise(json.loads(printed))]
    except ValueError:
        raise BenchmarkError(f"the bare clients did not finish: {printed[-200:]}") from None
