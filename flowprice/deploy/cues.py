"""How the verifier in its container has a fault done by the process that can reach Docker.

It prints a cue and waits for a signal. No round can end meanwhile, so each fault strikes within
its round, however slow the engine is.
"""

import asyncio
import json
import signal
import sys
from collections.abc import Callable

from flowprice.errors import ExitCode
from flowprice_lab.faults.director import Action

ANSWER = "SIGUSR1"
_MARK = b"cue "
_ANSWER_SECONDS = 60


class CuedCluster:
    """Make it before any thread, which would otherwise be sent the answer."""

    def __init__(self) -> None:
        self._answer = [signal.Signals[ANSWER]]
        signal.pthread_sigmask(signal.SIG_BLOCK, self._answer)

    def now(self) -> float:
        return asyncio.get_running_loop().time()

    def call_later(self, delay: float, action: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_later(delay, action)

    def inject(self, action: Action, target: str) -> None:
        print(_MARK.decode() + json.dumps([action, target]), flush=True)
        if signal.sigtimedwait(self._answer, _ANSWER_SECONDS) is None:
            print("flowprice: 'flowprice deploy faults' no longer answers", file=sys.stderr)
            sys.exit(ExitCode.CLUSTER_FAILURE)


def cue_in(line: bytes) -> tuple[Action, str] | None:
    """The action and its target, if this line of the verifier's output is a cue."""
    if not line.startswith(_MARK + b"["):
        return None
    action, target = json.loads(line.removeprefix(_MARK))
    return action, target
