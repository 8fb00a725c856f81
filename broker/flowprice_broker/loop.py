"""An event loop that suits the MQTT client on every platform."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` on a selector loop: Windows' default loop cannot watch sockets for aiomqtt."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _on_another_thread(coroutine)  # A notebook already runs a loop on this one.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(coroutine)


def _on_another_thread(coroutine: Coroutine[Any, Any, T]) -> T:
    """An interrupt of this thread cancels the work, and waits until it has cleaned up."""
    abandoned: Future[None] = Future()

    async def work_until_abandoned() -> T:
        task = asyncio.ensure_future(coroutine)
        asyncio.wrap_future(abandoned).add_done_callback(lambda _: task.cancel())
        return await task

    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(lambda: run(work_until_abandoned())).result()
        except KeyboardInterrupt:
            abandoned.set_result(None)
            raise
