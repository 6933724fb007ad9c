"""A read-only web server for the page, on a thread of its own."""

import ipaddress
import logging
import secrets
import socket
import threading
import time
from pathlib import Path
from urllib.parse import urlsplit

import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from sleeprt.base.errors import InputError
from sleeprt.outputs.output import Output
from sleeprt.outputs.page.night import NightView
from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_LAST_POLL_S = 1.5


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


class PageServer(Output):
    title = "the page"
    may_block = False

    def __init__(self, host: str, port: int, token: str | None, view: NightView) -> None:
        self._view, self._token, self._polled = view, token, False
        self._local = host in ("127.0.0.1", "localhost", "::1")
        self._names = {host.lower(), "localhost", "127.0.0.1", "::1"}
        if not self._local:
            self._names |= {socket.gethostname().lower(), f"{socket.gethostname().lower()}.local"}
            if len(token or "") < 8:
                raise InputError(
                    f"Serving on {host} needs a token of 8 characters or more. Set SLEEPRT_TOKEN or --token."
                )
        try:
            listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            raise InputError(
                f"Cannot serve on {host} port {port}: {error.strerror}. Give --serve another port."
            ) from error
        app = Starlette(routes=[Route(path, self._respond) for path in (*_FILES, "/health", "/api/night")])
        config = uvicorn.Config(
            app, log_config=None, log_level="error", lifespan="off", ws="none", limit_concurrency=200
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        shown = f"[{host}]" if ":" in host else host
        log.info("page: http://%s:%d/%s", shown, listener.getsockname()[1], "?token=YOUR_TOKEN" if token else "")

    def write(self, step: Step) -> None:
        self._view.add(step)

    def tick(self, now: Step) -> None:
        self._view.refresh(now)

    def close(self) -> None:
        self._view.ended = True
        if self._polled:
            time.sleep(_LAST_POLL_S)
        self._server.should_exit = True
        self._thread.join(2)

    def _knows_host(self, request: Request) -> bool:
        """Another site can point a name of its own at this address; it cannot make the browser hide that name."""
        try:
            name = urlsplit(f"//{request.headers.get('host', '')}").hostname or ""
        except ValueError:
            return False
        return name in self._names or (not self._local and _is_address(name))

    def _respond(self, request: Request) -> Response:
        path = request.url.path if self._knows_host(request) else None
        if path is None:
            return PlainTextResponse("Unknown Host header.", 400, _HEADERS)
        offered = request.query_params.get("token") or request.headers.get("authorization", "").removeprefix("Bearer ")
        is_asset = path in _FILES and path != "/"
        if self._token and not is_asset and not secrets.compare_digest(offered.encode(), self._token.encode()):
            return PlainTextResponse("Add ?token=... to the address.", 401, _HEADERS)
        if path in _FILES:
            name, media_type = _FILES[path]
            return Response((Path(__file__).parent / name).read_bytes(), 200, _HEADERS, media_type)
        if path == "/health":
            health = self._view.health()
            return JSONResponse(health, 200 if health["ok"] else 503, _HEADERS)
        since = request.query_params.get("since", "0")
        if not (since.isdecimal() and len(since) < 16):
            return PlainTextResponse("since must be the revision of an earlier answer.", 400, _HEADERS)
        self._polled = True
        return JSONResponse(self._view.describe(int(since)), 200, _HEADERS)
