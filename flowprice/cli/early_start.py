"""``run`` has its processes import their code while it still imports its own."""

import contextlib
import os
from collections.abc import Sequence

from flowprice.cluster import preload
from flowprice.cluster.options import BROKER_VARIABLE


def early_start(arguments: Sequence[str]) -> contextlib.AbstractContextManager[None]:
    """The flags are not parsed yet, since that takes those imports. A wrong guess costs little."""
    words = {word for argument in arguments for word in argument.split("=")}
    if arguments[:1] != ["run"] or words & {"sim", "-h", "--help"}:
        return contextlib.nullcontext()
    from flowprice.cluster.processes.fork_server import spares

    has_broker = "--broker" in words or os.environ.get(BROKER_VARIABLE)
    return spares([preload.AGENT] if has_broker else [preload.AGENT, preload.BROKER])
