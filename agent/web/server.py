"""The web port: uvicorn on its own thread, on loopback only."""

import asyncio
import json
import socket
import threading
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import Any

import uvicorn

from agent.serving.connect_service import connect_application
from agent.serving.controller import Controller
from agent.settings import WebSettings
from agent.web import metrics
from agent.web.access import ADAPTERS_PATH, SERVICE_PATH, Access
from agent.web.sharing import EvictingConnection, SharedPage
from agent.web.snapshot import snapshot_json
from modem_bridge.errors import InputError

_HERE = Path(__file__).parent
_CONTENT_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# Every path that is served is in this table, so no request names a file.
_FILES = {
    "/": _HERE / "dashboard/index.html",
    **{
        prefix + file.name: file
        for prefix, folder in (("/dashboard/", "dashboard"), (ADAPTERS_PATH, "adapters"))
        for file in (_HERE / folder).iterdir()
        if file.suffix in _CONTENT_TYPES
    },
}

Message = dict[str, Any]
Send = Callable[[Message], Awaitable[None]]


class _Application:
    def __init__(
        self, controller: Controller, store: Path, access: Access, framed_by: str | None
    ) -> None:
        self._access, self._service = access, connect_application(controller)
        self._metrics = SharedPage(metrics.Metrics(controller).render)
        self._snapshot = SharedPage(lambda: snapshot_json(controller, store))
        ancestors = framed_by or "'none'"
        self._page_headers = {
            "content-security-policy": f"default-src 'self'; frame-ancestors {ancestors}",
            "x-content-type-options": "nosniff",
            "cache-control": "no-cache",
        }
        self._may_be_framed = framed_by is not None

    async def __call__(self, scope: Any, receive: Any, send: Send) -> None:
        path, method = scope["path"], scope["method"]
        headers = {
            name.decode("latin-1"): text.decode("latin-1") for name, text in scope["headers"]
        }
        if self._may_be_framed and headers.get("sec-fetch-dest") == "iframe":
            headers["sec-fetch-dest"] = "document"  # frame-ancestors says who may frame it
        if refusal := self._access.refusal(path, headers):
            body = json.dumps({"code": "permission_denied", "message": refusal}).encode()
            await _respond(send, 403, {"content-type": "application/json"}, body)
            return
        cors = self._access.cors_headers(method, headers)

        async def send_with_cors(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_encoded(cors)]
            await send(message)

        if method == "OPTIONS":
            await _respond(send, 200, cors, b"")
        elif path.startswith(SERVICE_PATH):
            await self._service(scope, receive, send_with_cors)
        elif method not in ("GET", "HEAD"):
            await _respond(send, 405, {"allow": "GET, HEAD"}, b"")
        else:
            status, content_type, body = await self._page(path)
            await _respond(
                send, status, cors | self._page_headers | {"content-type": content_type}, body
            )

    async def _page(self, path: str) -> tuple[int, str, bytes]:
        """Made on other threads, since this one answers players."""
        if file := _FILES.get(path):
            return 200, _CONTENT_TYPES[file.suffix], await asyncio.to_thread(file.read_bytes)
        if path == "/metrics":
            return 200, metrics.CONTENT_TYPE, await self._metrics.content()
        if path == "/dashboard/snapshot":
            return 200, "application/json", await self._snapshot.content()
        return 404, "text/plain", b"No such page.\n"


def _encoded(headers: Mapping[str, str]) -> list[tuple[bytes, bytes]]:
    return [(name.encode(), text.encode("latin-1")) for name, text in headers.items()]


async def _respond(send: Send, status: int, headers: Mapping[str, str], body: bytes) -> None:
    encoded = _encoded({**headers, "content-length": str(len(body))})
    await send({"type": "http.response.start", "status": status, "headers": encoded})
    await send({"type": "http.response.body", "body": body})


class WebServer:
    def __init__(self, controller: Controller, store: Path, settings: WebSettings) -> None:
        try:
            self._socket = socket.create_server(("127.0.0.1", settings.port or 0))
        except OSError as error:
            raise InputError(
                f"web.port: cannot bind port {settings.port}; it is in use or reserved"
            ) from error
        # Accepted connections inherit this. Without it each reply would wait 40 ms for an ACK.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = self._socket.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        access = Access(port, settings.allowed_origins)
        config = uvicorn.Config(
            _Application(controller, store, access, settings.dashboard_framed_by),
            interface="asgi3",
            lifespan="off",
            ws="none",
            proxy_headers=False,
            access_log=False,
            log_config=None,
            log_level="error",
            http=EvictingConnection,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=[[self._socket]], name="web", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join(5)
        self._socket.close()
