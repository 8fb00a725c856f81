"""A fault plan, carried out on a Compose cluster's containers."""

import json
import sched
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from flowprice.deploy import places
from flowprice.deploy.cues import ANSWER, cue_in
from flowprice.deploy.engine import Containers, EngineError
from flowprice.display import printable
from flowprice.errors import ExitCode, InputError
from flowprice.result import Result
from flowprice.running.casting import cast_for
from flowprice.scenario import load
from flowprice_agents.cast import Cast
from flowprice_lab.faults.director import Action, FaultDirector
from flowprice_lab.faults.plan import FaultPlan
from flowprice_protocol.names import BROKER, COORDINATOR, VERIFIER
from flowprice_protocol.rounds import Commit
from flowprice_solver.arrays import Floats

_STOP_SECONDS = 5
_AT_ONCE = 8
_VERDICTS = (ExitCode.OPTIMAL, ExitCode.NOT_OPTIMAL, ExitCode.INFEASIBLE, ExitCode.CLUSTER_FAILURE)


def cast_in(containers: Containers) -> Cast:
    """The agents of the scenario that the verifier's container has."""
    scenario = json.loads(containers.read(VERIFIER, f"{places.CONFIG}/{places.SCENARIO_NAME}"))
    workers = containers.by_agent[VERIFIER].labels.get(places.WORKERS_LABEL)
    return cast_for(load(scenario), int(workers) if workers else None)


def is_live(containers: Containers) -> bool:
    return places.LIVE_LABEL in containers.by_agent[VERIFIER].labels


def check_targets(containers: Containers, plan: FaultPlan) -> None:
    for event in plan.events:
        for target in event.targets:
            if target not in containers.by_agent:
                raise InputError(f"{target} has no container in this cluster")


def run_with_faults(containers: Containers, cast: Cast, plan: FaultPlan) -> Result:
    """A new run under the plan. However it ends, the cluster is left whole."""
    roster, verifier = cast.roster, containers.by_agent[VERIFIER]
    agents = [x for x in (COORDINATOR, *roster.nodes, *roster.sources) if x in containers.by_agent]
    # An agent reads the network's rules once, as it starts.
    weathered = agents if plan.network else []
    text = plan.model_dump_json(by_alias=True, exclude_defaults=True).encode()

    def start_with_plan(agent: str) -> None:
        containers.write(agent, places.PLAN, text)
        restart(agent)

    def restart(agent: str) -> None:
        containers.by_agent[agent].restart(timeout=_STOP_SECONDS)

    verifier.stop(timeout=_STOP_SECONDS)
    containers.cure([BROKER, *agents])
    try:
        _for_each(weathered, start_with_plan)
        containers.write(VERIFIER, places.PLAN, text)
        for action, target in _cues(containers):
            if action == "restart" and target in weathered:
                containers.write(target, places.PLAN, text)
            containers.inject(action, target)
            verifier.kill(ANSWER)
        code = verifier.wait()["StatusCode"]
    finally:
        verifier.stop(timeout=_STOP_SECONDS)
        containers.cure([BROKER, *agents])
        _for_each(weathered, restart)
    if code not in _VERDICTS or not containers.has(VERIFIER, places.RESULT):
        raise EngineError(f"the verifier ended with exit code {code} and no verdict")
    return Result.model_validate_json(containers.read(VERIFIER, places.RESULT))


def _cues(containers: Containers) -> Iterator[tuple[Action, str]]:
    """Start the verifier, pass its progress on, and yield what it asks for until it ends."""
    verifier = containers.by_agent[VERIFIER]
    output = verifier.attach(stream=True, demux=True)
    verifier.start()
    unfinished = b""
    for printed, progress in output:
        if progress:
            sys.stderr.write(progress.decode(errors="replace"))
            sys.stderr.flush()
        *lines, unfinished = (unfinished + (printed or b"")).split(b"\n")
        yield from filter(None, map(cue_in, lines))


def _for_each(agents: Iterable[str], action: Callable[[str], None]) -> None:
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        list(threads.map(action, agents))


def disturb_live(containers: Containers, plan: FaultPlan) -> list[dict[str, object]]:
    """Do the plan's events from now on, and return what was done. One with no ``for`` stays."""
    if plan.network or any(event.round is not None for event in plan.events):
        raise InputError("a live cluster takes only events with 'at': no 'round', no network rules")
    stage = _LiveStage(containers)
    FaultDirector(plan, stage, stage).began(stage.now())
    try:
        stage.timers.run()
    except BaseException:
        containers.cure([target for event in plan.events for target in event.targets])
        raise
    return stage.events


class _LiveStage:
    """Both the cluster and the chronicler of a director that sees no rounds."""

    def __init__(self, containers: Containers) -> None:
        self.timers = sched.scheduler()
        self.events: list[dict[str, object]] = []
        self._containers, self._origin = containers, 0.0

    def now(self) -> float:
        return time.monotonic()

    def call_later(self, delay: float, action: Callable[[], None]) -> None:
        self.timers.enter(delay, 0, action)

    def inject(self, action: Action, target: str) -> None:
        self._containers.inject(action, target)

    def began(self, now: float) -> None:
        self._origin = now

    def committed(self, commit: Commit, flows: Floats, now: float) -> None:
        raise AssertionError("no rounds are watched")

    def happened(self, action: str, target: str, now: float) -> None:
        self.events.append({"time": now - self._origin, "action": action, "target": target})
        print(f"{now - self._origin:7.2f} s  {action} {printable(target)}", file=sys.stderr)
