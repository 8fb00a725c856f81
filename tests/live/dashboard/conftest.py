import asyncio
import threading
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial

import pytest

from flowprice.live.dashboard.server import Dashboard
from flowprice.live.listening import ListenAddress
from tests.browser import chromium, tab  # noqa: F401


@pytest.fixture
def showing():
    """Starts a dashboard of whatever ``current()`` returns, on a thread, and gives its URL."""
    with ExitStack() as stack:

        def start(current, cluster="default", host="127.0.0.1", history=None):
            dashboard, ended = Dashboard(ListenAddress(host, 0), cluster), Future()
            assert dashboard.is_public == (host == "0.0.0.0")

            dashboard.history = history or dashboard.history

            async def serve():
                look, is_measured = partial(asyncio.to_thread, current), partial(asyncio.sleep, 0)
                async with dashboard.serving(look, is_measured):
                    await asyncio.wrap_future(ended)

            thread = threading.Thread(target=lambda: asyncio.run(serve()))
            thread.start()
            stack.callback(thread.join)
            stack.callback(ended.set_result, None)
            return dashboard.url

        yield start
