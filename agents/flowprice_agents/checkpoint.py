"""An agent's durable state: enough to play its round again, and to help a peer redo the last."""

import json
from math import prod
from typing import NamedTuple, cast

import numpy as np

from flowprice_agents.turn import State
from flowprice_protocol.control import Start
from flowprice_protocol.rounds import Commit, RoundMessage
from flowprice_protocol.routes import KINDS

_FLOAT = np.dtype("<f8")


class Checkpoint(NamedTuple):
    """Taken as a round begins. ``sent`` is from the round that ``previous`` ended."""

    start: Start
    previous: Commit | None
    sent: tuple[RoundMessage, ...]
    state: State

    def to_bytes(self) -> bytes:
        """A line of JSON that lists the contents, a line for each message, then the arrays."""
        messages = [self.start, *filter(None, [self.previous]), *self.sent]
        contents = {
            "messages": [message.kind for message in messages],
            "arrays": {name: array.shape for name, array in self.state.items()},
        }
        arrays = b"".join(
            array.astype(_FLOAT, copy=False).tobytes() for array in self.state.values()
        )
        return b"\n".join([json.dumps(contents).encode(), *(m.payload for m in messages), arrays])

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Checkpoint":
        line, _, rest = stored.partition(b"\n")
        contents = json.loads(line)
        *payloads, arrays = rest.split(b"\n", len(contents["messages"]))
        start, *others = (
            KINDS[kind].model_validate_json(payload)
            for kind, payload in zip(contents["messages"], payloads, strict=True)
        )
        numbers, state = np.frombuffer(arrays, _FLOAT), {}
        for name, shape in contents["arrays"].items():
            size = prod(shape)
            state[name], numbers = numbers[:size].reshape(shape).astype(float), numbers[size:]
        previous = cast("Commit", others[0]) if others else None
        sent = cast("tuple[RoundMessage, ...]", tuple(others[1:]))
        return cls(cast("Start", start), previous, sent, state)
