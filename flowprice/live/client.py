"""Asking a live cluster for its result, and changing it."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable
from typing import Any

from flowprice.documents import validate
from flowprice.errors import InputError
from flowprice.live.address_file import awaited_address, find_broker, not_served
from flowprice.options import DEFAULT_CLUSTER
from flowprice.result import Result
from flowprice_agents.live.changes import Refusal, check_sense
from flowprice_broker import loop
from flowprice_broker.address import BrokerAddress
from flowprice_broker.connection import Connection
from flowprice_broker.errors import BrokerError
from flowprice_protocol.live import Answer, Change, Query
from flowprice_protocol.names import OPERATOR, VIEWER
from flowprice_protocol.topics import Rejected, Topics

DEFAULT_TIMEOUT = 10.0
_RETRY_SECONDS, _POLL_SECONDS = 0.5, 0.05
_FIRST_CONTACT_SECONDS = 3.0
_AT_REST = ("settled", "stuck")


class ClusterError(Exception):
    """The broker or the cluster does not answer."""


def status(
    broker: str | None = None,
    *,
    cluster: str = DEFAULT_CLUSTER,
    wait: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
) -> Result:
    """The split in effect. With ``wait``, once it is the plan, or as it is at the timeout."""

    def is_final(answer: Answer) -> bool:
        return not wait or (_result(answer).live or {}).get("phase") in _AT_REST

    query = Query(run="", round=0, sender=VIEWER, request=secrets.token_hex(8))
    return _result(_ask(query, broker, cluster, timeout, is_final))


def change(
    target: str,
    broker: str | None = None,
    *,
    cluster: str = DEFAULT_CLUSTER,
    timeout: float = DEFAULT_TIMEOUT,
    **values: Any,
) -> None:
    """Change a ``rate``, ``capacity`` or ``latency`` (of a ``route``), or set ``drained``.

    Returns once the cluster has stored the change. ``forget=True`` drops an absent member.
    """
    header = {"run": "", "round": 0, "sender": OPERATOR, "request": secrets.token_hex(8)}
    if unknown := values.keys() - (Change.model_fields.keys() - header.keys()):
        raise InputError(f"{target}: {min(unknown)!r} is not something that can be changed")
    request = validate(header | {"target": target} | values, Change, target)
    try:
        check_sense(request)
    except Refusal as refusal:
        raise InputError(str(refusal)) from None
    answer = _ask(request, broker, cluster, timeout, lambda answer: not answer.early)
    if answer.early:
        raise ClusterError(f"agents are still joining after {timeout:g} s, and {answer.refusal}")
    if answer.refusal:
        raise InputError(answer.refusal)


def _result(answer: Answer) -> Result:
    try:
        return Result.model_validate_json(answer.result or "")
    except ValueError:
        raise ClusterError(answer.refusal or "the cluster's answer is not a result") from None


def _ask(
    request: Query | Change,
    broker: str | None,
    cluster: str,
    timeout: float,
    is_final: Callable[[Answer], bool],
) -> Answer:
    until = time.monotonic() + timeout
    failure = not_served(cluster)
    address = find_broker(broker, cluster) if broker else awaited_address(cluster, until, None)
    while address:
        exchange = _Exchange(request, address, cluster, max(until - time.monotonic(), 0.0))
        try:
            if answer := loop.run(exchange.until(is_final)):
                return answer
            hint = ", and may this user change it" if isinstance(request, Change) else ""
            failure = (
                f"no answer in {timeout:g} s from cluster {cluster!r} at {address}; "
                f"is 'flowprice serve' running there{hint}?"
            )
        except BrokerError as error:
            failure = str(error)
        address = None if broker else awaited_address(cluster, until, stale=address)
    raise ClusterError(failure)


class _Exchange:
    """One request, repeated until it is answered."""

    def __init__(
        self, request: Query | Change, address: BrokerAddress, cluster: str, timeout: float
    ) -> None:
        self._request, self._topics, self._timeout = request, Topics(cluster), timeout
        self._answers: asyncio.Queue[Answer] = asyncio.Queue()
        self._last: Answer | None = None
        self._connection = Connection(
            address,
            f"flowprice{secrets.token_hex(6)}",
            self._topics.subscriptions(request.sender),
            on_message=self._on_message,
            on_state=lambda connected: self._send(),
            patience=None,
            first_patience=min(_FIRST_CONTACT_SECONDS, timeout / 2),
        )

    async def until(self, is_final: Callable[[Answer], bool]) -> Answer | None:
        """At the timeout, the last answer serves."""
        tasks = [
            asyncio.create_task(self._connection.run()),
            asyncio.create_task(self._converse(is_final)),
        ]
        done, _ = await asyncio.wait(
            tasks, timeout=self._timeout, return_when=asyncio.FIRST_COMPLETED
        )
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for task in done:
            task.result()
        return self._last

    async def _converse(self, is_final: Callable[[Answer], bool]) -> None:
        patience = _RETRY_SECONDS
        while True:
            try:
                self._last = await asyncio.wait_for(self._answers.get(), patience)
            except TimeoutError:
                patience *= 1.5  # A large result takes a while, and each request costs one.
            else:
                if is_final(self._last):
                    return
                await asyncio.sleep(_POLL_SECONDS)
            self._send()

    def _send(self) -> None:
        self._connection.publish(self._topics.of_message(self._request), self._request.payload)

    def _on_message(self, topic: str, payload: bytes) -> None:
        with contextlib.suppress(Rejected):
            message = self._topics.decode(topic, payload)
            if isinstance(message, Answer) and message.request == self._request.request:
                self._answers.put_nowait(message)
