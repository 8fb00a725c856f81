"""A real Chromium for tests, cut off from all but loopback. A pytest plugin."""

import os
import shutil
from urllib.parse import urlsplit

import pytest

from tests.brokers import require_program

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
# Playwright sees only a page's requests; with no names to resolve, the browser's own stop too.
_NO_NAMES = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"


class Tab:
    """``page`` is Playwright's. ``requests`` lists every URL asked for, ``blocked`` those refused,
    and ``errors`` the uncaught exceptions, console errors and dialogs."""

    def __init__(self, context):
        self.requests, self.blocked, self.errors = [], [], []
        context.route(_is_outside, self._block)
        self.page = context.new_page()
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.on("console", self._logged)
        self.page.on("dialog", self._asked)

    def open(self, place, width=1280, height=900):
        """Loads a URL or a Path, and returns the page."""
        self.page.set_viewport_size({"width": width, "height": height})
        self.page.goto(place if isinstance(place, str) else place.resolve().as_uri())
        return self.page

    def overflow(self):
        """By how many pixels the page is wider than the window."""
        return self.page.evaluate(
            "document.documentElement.scrollWidth - document.documentElement.clientWidth"
        )

    def _block(self, route):
        self.blocked.append(route.request.url)
        route.abort()

    def _logged(self, message):
        if message.type == "error":
            self.errors.append(message.text)

    def _asked(self, dialog):
        self.errors.append(f"dialog: {dialog.message}")
        dialog.dismiss()


def _is_outside(url):
    parts = urlsplit(url)
    return parts.scheme not in ("file", "data", "blob") and parts.hostname not in _LOOPBACK


def _program():
    if chosen := os.environ.get("CHROMIUM"):
        return chosen
    others = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    return next(filter(None, others), None) or require_program("chromium")


@pytest.fixture(scope="module")
def chromium():
    """Lasts one module: while Playwright runs, ``asyncio.run`` fails in the same thread."""
    program = _program()
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=[_NO_NAMES])
        yield browser
        browser.close()


@pytest.fixture
def tab(chromium):
    context = chromium.new_context()
    yield Tab(context)
    context.close()
