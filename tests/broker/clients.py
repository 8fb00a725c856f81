"""Connections that record what happens to them."""

import asyncio
import contextlib
import functools
import uuid

from flowprice_broker import loop
from flowprice_broker.address import parse_broker_url
from flowprice_broker.connection import Connection


def on_loop(test):
    """Let pytest run a coroutine function."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        loop.run(test(*args, **kwargs))

    return run


async def until(condition, timeout=30):
    async with asyncio.timeout(timeout):
        while not condition():
            await asyncio.sleep(0.002)


class Client:
    """Runs a connection for the length of an `async with` block, which waits for the link."""

    def __init__(self, url, *subscriptions, name=None, **options):
        self.messages = []
        self.states = []
        options = {
            "on_message": lambda topic, payload: self.messages.append((topic, payload)),
            "on_state": self.states.append,
            "timeout": 30,
            **options,
        }
        self.connection = Connection(
            parse_broker_url(url), name or uuid.uuid4().hex, subscriptions, **options
        )
        self.publish = self.connection.publish

    @property
    def payloads(self):
        return [payload for _, payload in self.messages]

    def start(self):
        self.task = asyncio.create_task(self.connection.run())
        return self

    async def stop(self):
        if self.task.cancel():
            with contextlib.suppress(asyncio.CancelledError):
                await self.task

    async def until(self, condition):
        await until(lambda: condition() or self.task.done())
        if self.task.done():
            self.task.result()

    async def receive(self, payload):
        await self.until(lambda: payload in self.payloads)

    async def __aenter__(self):
        await self.start().until(lambda: self.states)
        return self

    async def __aexit__(self, *exception):
        await self.stop()
