"""A web server for the page, on a thread of its own. Its only input is marks."""

import asyncio
import ipaddress
import json
import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_NOTE_CHARS
from sleeprt.base.text import parse_json
from sleeprt.outputs.output import Output
from sleeprt.outputs.page.view import NightView
from sleeprt.sleep.results import MARK_KINDS
from sleeprt.staging.events import Event

log = logging.getLogger(__name__)

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{
        f"/{name}.js": (f"{name}.js", "text/javascript")
        for name in ("page", "chart", "marks", "alarm")
    },
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_LAST_POLL_S = 1.5
_MOST_BODY_BYTES = 8192
_BODY_WAIT_S = 10.0


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _refusal(status: int, message: str) -> HTTPException:
    return HTTPException(status, message, _HEADERS)


def _json(content: dict[str, Any], status: int = 200) -> Response:
    """In ASCII, since a name or a note need not be valid Unicode."""
    return Response(
        json.dumps(content, allow_nan=False, separators=(",", ":")),
        status,
        _HEADERS,
        "application/json",
    )


async def _read_mark(request: Request) -> tuple[str, str]:
    body = b""
    async for piece in request.stream():
        if len(body := body + piece) > _MOST_BODY_BYTES:
            raise _refusal(413, f"A note may have up to {MAX_NOTE_CHARS} characters.")
    try:
        mark = parse_json(body)
        kind, text = mark["kind"], mark.get("text", "").strip().encode(errors="replace").decode()
    except (ValueError, KeyError, TypeError, AttributeError):
        kind, text = "", ""
    if kind not in MARK_KINDS or (kind == "note" and not text):
        raise _refusal(
            400,
            f'Send {{"kind": KIND, "text": TEXT}}, a kind being one of {", ".join(MARK_KINDS)}.',
        )
    if len(text) > MAX_NOTE_CHARS:
        raise _refusal(413, f"A note may have up to {MAX_NOTE_CHARS} characters.")
    return kind, text


class PageServer(Output):
    title = "the page"
    may_block = False

    def __init__(
        self,
        host: str,
        port: int,
        token: str | None,
        view: NightView,
        add_mark: Callable[[str, str], None],
    ) -> None:
        self._view, self._token, self._add_mark, self._polled = view, token, add_mark, False
        self._local = host in ("127.0.0.1", "localhost", "::1")
        self._names = {host.lower(), "localhost", "127.0.0.1", "::1"}
        if not self._local:
            self._names |= {socket.gethostname().lower(), f"{socket.gethostname().lower()}.local"}
            if len(token or "") < 8:
                raise InputError(
                    f"Serving on {host} needs a token of 8 characters or more. "
                    "Set SLEEPRT_TOKEN or --token."
                )
        try:
            listener = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
        except OSError as error:
            raise InputError(
                f"Cannot serve on {host} port {port}: {error.strerror}. Give --serve another port."
            ) from error
        reads = [Route(path, self._read) for path in (*_FILES, "/health", "/api/night")]
        routes = [*reads, Route("/api/marks", self._mark, methods=["POST"])]
        app = Starlette(
            routes=routes,
            middleware=[Middleware(GZipMiddleware, minimum_size=50_000, compresslevel=3)],
        )
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="error",
            lifespan="off",
            ws="none",
            limit_concurrency=200,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        shown = f"[{host}]" if ":" in host else host
        log.info(
            "page: http://%s:%d/%s",
            shown,
            listener.getsockname()[1],
            "?token=YOUR_TOKEN" if token else "",
        )

    def write(self, events: Sequence[Event]) -> None:
        self._view.add(events)

    def close(self) -> None:
        self._view.ended = True
        if self._polled:
            time.sleep(_LAST_POLL_S)
        self._server.should_exit = True
        self._thread.join(2)

    def _knows_host(self, request: Request) -> bool:
        """Guards against DNS rebinding: the Host header then holds the other site's name."""
        try:
            name = urlsplit(f"//{request.headers.get('host', '')}").hostname or ""
        except ValueError:
            return False
        return name in self._names or (not self._local and _is_address(name))

    def _admit(self, request: Request, *, needs_token: bool = True) -> None:
        if not self._knows_host(request):
            raise _refusal(400, "Unknown Host header. Open the page by its IP address.")
        if not (self._token and needs_token):
            return
        # URL decoding turns + into a space, so also try the token with + kept as typed.
        typed = [part[6:] for part in request.url.query.split("&") if part.startswith("token=")][
            -1:
        ]
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        offered = [*map(unquote, typed), request.query_params.get("token", ""), bearer]
        if not any(offered):
            raise _refusal(401, "Add ?token=... to the address.")
        wanted = self._token.encode(errors="replace")
        if not any(
            secrets.compare_digest(each.encode(errors="replace"), wanted) for each in offered
        ):
            raise _refusal(
                401, "The token is wrong. In an address, write & as %26, # as %23 and % as %25."
            )

    def _read(self, request: Request) -> Response:
        path = request.scope["path"]
        self._admit(request, needs_token=path == "/" or path not in _FILES)
        if path in _FILES:
            name, media_type = _FILES[path]
            return Response((Path(__file__).parent / name).read_bytes(), 200, _HEADERS, media_type)
        if path == "/health":
            health = self._view.health()
            return _json(health, 200 if health["ok"] else 503)
        since = request.query_params.get("since", "0")
        if not (since.isdecimal() and len(since) < 16):
            raise _refusal(
                400, "since is not a whole number. Give 0, or the revision of an earlier response."
            )
        self._polled = True
        return _json(self._view.describe(int(since)))

    async def _mark(self, request: Request) -> Response:
        """Guards against CSRF: browsers send Origin with a POST, and JSON across origins needs
        CORS, which is off.
        """
        self._admit(request)
        origin, host = request.headers.get("origin"), request.headers["host"]
        if origin is not None and origin.lower().partition("://")[2] != host.lower():
            raise _refusal(403, "Only sleeprt's own page may send a mark.")
        if (
            request.headers.get("content-type", "").partition(";")[0].strip().lower()
            != "application/json"
        ):
            raise _refusal(415, "Send a mark with Content-Type: application/json.")
        try:
            kind, text = await asyncio.wait_for(_read_mark(request), _BODY_WAIT_S)
        except (asyncio.TimeoutError, ClientDisconnect):
            raise _refusal(408, "The mark did not arrive whole. Send it again.") from None
        if self._view.ended:
            raise _refusal(409, "The night has ended.")
        self._add_mark(kind, text)
        return Response(status_code=202, headers=_HEADERS)
