"""Run a coroutine on the same kind of event loop on every platform, and in a notebook."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` on a selector loop, which is not the default on Windows."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _on_another_thread(coroutine)  # A notebook already runs a loop on this one.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(coroutine)


async def first_to_end(*work: Coroutine[Any, Any, None]) -> None:
    """Run these until one ends, cancel the others, and raise that one's error if it has one."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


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
