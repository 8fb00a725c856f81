from contextlib import ExitStack

import pytest

from flowprice.dashboard.listener import Place
from flowprice.dashboard.server import Dashboard
from tests.browser import chromium, tab  # noqa: F401


@pytest.fixture
def showing():
    """Starts a dashboard of whatever ``current()`` returns, and gives its URL."""
    with ExitStack() as stack:

        def start(current, cluster="default"):
            dashboard = Dashboard(Place("127.0.0.1", 0), cluster)
            stack.enter_context(dashboard.watching(current))
            return dashboard.url

        yield start
