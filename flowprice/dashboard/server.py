"""The dashboard over HTTP: a fixed set of documents, to be read and never changed."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from flowprice.dashboard import metrics
from flowprice.dashboard.cache import Cached
from flowprice.dashboard.listener import Listener, Place, is_loopback, listen
from flowprice.dashboard.view import view_json
from flowprice.result import Result

_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"
_FILE_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Document(NamedTuple):
    media_type: str
    read: Callable[[], bytes]


class Dashboard:
    """Takes its port at once, so that a refusal comes before any agent is started."""

    def __init__(self, place: Place | None, cluster: str) -> None:
        self._cluster = cluster
        self._documents = _files()
        own_name = place.host.lower() if place else None
        self._listener = listen(place, partial(_Handler, self._documents, own_name))

    @property
    def url(self) -> str:
        host, port = self._listener.place
        return f"http://{Place(_ANY_ADDRESS.get(host, host), port)}/"

    @property
    def is_public(self) -> bool:
        return not self._listener.is_loopback

    @contextlib.contextmanager
    def watching(self, current: Callable[[], Result]) -> Iterator[None]:
        """Serves while it is entered. ``current`` is called from the clients' threads."""

        def document(media_type: str, write: Callable[[Result], str]) -> Document:
            return Document(media_type, Cached(lambda: write(current()).encode()).get)

        self._documents |= {
            "/status.json": document(_JSON, Result.to_json),
            "/view.json": document(_JSON, partial(view_json, cluster=self._cluster)),
            "/metrics": document(metrics.TYPE, partial(metrics.exposition, cluster=self._cluster)),
        }
        serve = partial(self._listener.serve_forever, poll_interval=0.2)
        threading.Thread(target=serve, name="dashboard", daemon=True).start()
        try:
            yield
        finally:
            self._listener.shutdown()
            self.close()

    def close(self) -> None:
        self._listener.server_close()


def _files() -> dict[str, Document]:
    documents = {
        f"/{file.name}": Document(media_type, partial(bytes, file.read_bytes()))
        for file in (resources.files("flowprice.dashboard") / "static").iterdir()
        if (media_type := _FILE_TYPES.get(file.name.rpartition(".")[2]))
    }
    return documents | {"/": documents["/index.html"]}


class _Handler(BaseHTTPRequestHandler):
    server: Listener
    default_request_version = "HTTP/1.0"  # Or the reply to a garbled request has no headers.

    def __init__(self, documents: dict[str, Document], own_name: str | None, *rest: Any) -> None:
        self._documents, self._own_name = documents, own_name
        super().__init__(*rest)

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        self.server.heard(self.connection)
        if self.server.is_loopback and not all(map(self._is_us, self.headers.get_all("Host", []))):
            # Another site's page can reach loopback by pointing its own name there.
            self.send_error(HTTPStatus.FORBIDDEN, "Open this dashboard as localhost or 127.0.0.1.")
        elif self.command not in ("GET", "HEAD"):
            self.send_error(HTTPStatus.METHOD_NOT_ALLOWED, "The dashboard is read-only.")
        else:
            return True
        return False

    def do_GET(self) -> None:
        document = self._documents.get(self.path.partition("?")[0])
        if document is None:
            self.send_error(HTTPStatus.NOT_FOUND, "There are /, /status.json and /metrics.")
            return
        try:
            body = document.read()
        except (TimeoutError, CancelledError, RuntimeError):  # The last two: it is shutting down.
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The verifier does not answer.")
        else:
            self._send(HTTPStatus.OK, document.media_type, body)

    do_HEAD = do_GET

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        self._send(code, _TEXT, f"{message or HTTPStatus(code).phrase}\n".encode())

    def version_string(self) -> str:
        return "flowprice"

    def log_message(self, format: str, *args: Any) -> None:
        """Polling would bury the cluster's events."""

    def _send(self, code: int, media_type: str, body: bytes) -> None:
        self.send_response(code)
        own = {"Content-Type": media_type, "Content-Length": str(len(body))}
        for name, value in (own | _HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def _is_us(self, host: str) -> bool:
        """Any port will do, as a tunnel may change it."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return name == self._own_name or is_loopback(name)
