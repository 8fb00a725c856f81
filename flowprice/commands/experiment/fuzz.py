"""``flowprice experiment fuzz``: the simulation tester."""

import argparse
import json
import math
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field

from flowprice.batch import add_batch_arguments, answers, progress_bar, whole_number
from flowprice.errors import ExitCode
from flowprice.options import interrupt_on_termination
from flowprice_lab.tester.trial import Trial, run_trial

FORMAT = 1
MAX_RUNS = 10**8
MAX_VIOLATIONS = 20

_RUNS_WORTH_A_PROCESS = 50
_COUNTS = {
    "messages": "messages",
    "dropped": "dropped",
    "duplicated": "duplicated",
    "kill": "kills",
    "pause": "pauses",
    "partition": "partitions",
    "state_lost": "states_lost",
    "state_stale": "states_stale",
    "moves": "moves",
    "resent": "resent",
    "runs_restarted": "runs_restarted",
}


@dataclass
class _Tally:
    """``replay`` is the command that runs one trial again, less its seed."""

    replay: str
    endings: Counter[str] = field(default_factory=Counter)
    counts: Counter[str] = field(default_factory=Counter)
    violations: list[dict[str, object]] = field(default_factory=list)
    story: list[str] = field(default_factory=list)

    def add(self, trial: Trial) -> None:
        self.endings[trial.ending] += 1
        self.counts += trial.counts
        self.story = trial.story
        if trial.violation:
            replay = f"{self.replay} --seed {trial.seed}"
            self.violations.append(
                {"seed": trial.seed, "violation": trial.violation, "replay": replay}
            )
            print(f"seed {trial.seed} violates {trial.violation}\n  {replay}", file=sys.stderr)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--runs", type=whole_number(1, MAX_RUNS), default=300, metavar="N", help="default 300"
    )
    parser.add_argument(
        "--seed",
        type=whole_number(0, 2**63),
        default=0,
        metavar="N",
        help="the first run's seed, from which the others count up (default 0)",
    )
    parser.add_argument("--live", action="store_true", help="test live clusters under churn")
    parser.add_argument("--json", action="store_true", help="print the outcome as JSON")
    add_batch_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    if arguments.live:
        from flowprice_lab.tester.live.trial import run_live_trial

        return campaign(run_live_trial, "flowprice experiment fuzz --live --runs 1", arguments)
    return campaign(run_trial, "flowprice experiment fuzz --runs 1", arguments)


def campaign(trial_of: Callable[[int], Trial], replay: str, arguments: argparse.Namespace) -> int:
    """Run a trial for each seed, and report. A single trial also tells its story."""
    interrupt_on_termination()
    seeds = range(arguments.seed, arguments.seed + arguments.runs)
    jobs = min(arguments.jobs, math.ceil(arguments.runs / _RUNS_WORTH_A_PROCESS))
    tally, code = _Tally(replay), ExitCode.OPTIMAL
    try:
        with (
            progress_bar("fuzz", arguments.runs, quiet=arguments.quiet) as advance,
            closing(answers(trial_of, seeds, jobs)) as trials,
        ):
            for trial in trials:
                tally.add(trial)
                advance()
                if len(tally.violations) == MAX_VIOLATIONS:
                    break
    except KeyboardInterrupt:
        print("flowprice: interrupted", file=sys.stderr)
        code = ExitCode.INTERRUPTED
    if arguments.runs > 1:
        tally.story = []
    print(_as_json(tally, arguments.seed) if arguments.json else _as_text(tally, arguments.seed))
    return ExitCode.NOT_OPTIMAL if tally.violations else code


def _as_json(tally: _Tally, seed: int) -> str:
    document = {
        "format": FORMAT,
        "kind": "fuzz",
        "seed": seed,
        "runs": tally.endings.total(),
        "finished": tally.endings["finished"],
        "failed_clearly": tally.endings["failed_clearly"],
        "violations": tally.violations,
        "counts": {name: tally.counts[key] for key, name in _COUNTS.items()},
    }
    return json.dumps(document | ({"story": tally.story} if tally.story else {}), indent=2)


def _as_text(tally: _Tally, seed: int) -> str:
    runs, endings = tally.endings.total(), tally.endings
    counts = (
        f"{name.replace('_', ' ')} {tally.counts[key]:,}"
        for key, name in _COUNTS.items()
        if tally.counts[key]
    )
    verdict = f"Violations: {len(tally.violations)}." if tally.violations else "No violation."
    return "\n".join(
        [
            *tally.story,
            f"{runs:,} {'run' if runs == 1 else 'runs'} from seed {seed}: "
            f"{endings['finished']:,} ended with the right flows, and "
            f"{endings['failed_clearly']:,} in a clear failure under a fault that never heals.",
            f"In all: {', '.join(counts)}.",
            verdict,
        ]
    )
