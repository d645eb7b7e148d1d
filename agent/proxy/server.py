"""The loopback HTTP server that the player talks to."""

import asyncio
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, MutableMapping
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import Any

import uvicorn

Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
_IDLE_CONNECTION_S = 86_400  # players come back on the same connection after any pause
_TYPES = {
    "m3u8": b"application/vnd.apple.mpegurl",
    "ts": b"video/mp2t",
    "m4s": b"video/mp4",
    "mp4": b"video/mp4",
    "vtt": b"text/vtt; charset=utf-8",
}


@dataclass(frozen=True)
class Later:
    """Content that is still to come. Its headers go out at once, since FFmpeg opens the next
    segment before it reads the present one."""

    content: Callable[[], Awaitable[bytes | None]]


Answer = Callable[[str], Awaitable[bytes | Later | None]]


class Door:
    """A port and a secret path. It takes connections from the start, and answers while served."""

    def __init__(self, port: int = 0) -> None:
        self._listener = socket.create_server(("127.0.0.1", port))
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port, self._secret = self._listener.getsockname()[1], secrets.token_urlsafe(18)
        self._hosts = {f"{name}:{port}".encode() for name in ("127.0.0.1", "localhost")}
        self.url = f"http://127.0.0.1:{port}/{self._secret}"

    def close(self) -> None:
        self._listener.close()

    @asynccontextmanager
    async def served(self, answer: Answer) -> AsyncIterator[None]:
        async def app(
            scope: Message, receive: Callable[[], Awaitable[Message]], send: Send
        ) -> None:
            replying = asyncio.create_task(self._reply(scope, answer, send))
            hanging_up = asyncio.create_task(_hang_up(receive))
            try:
                await asyncio.wait([replying, hanging_up], return_when=asyncio.FIRST_COMPLETED)
            finally:
                replying.cancel()
                hanging_up.cancel()

        server = _Server(
            uvicorn.Config(
                app,
                http="h11",
                ws="none",
                lifespan="off",
                proxy_headers=False,
                log_config=None,
                log_level="critical",
                timeout_keep_alive=_IDLE_CONNECTION_S,
            )
        )
        serving = asyncio.create_task(server.serve([self._listener]))
        try:
            yield
        finally:
            for connection in list(server.server_state.connections):
                connection.transport.abort()
            server.should_exit = server.force_exit = True
            await serving

    async def _reply(self, scope: Message, answer: Answer, send: Send) -> None:
        secret, _, path = scope["path"].removeprefix("/").partition("/")
        # A foreign name that points here is a web page's attempt at DNS rebinding.
        if dict(scope["headers"]).get(b"host", b"").lower() not in self._hosts:
            return await _send_whole(send, 403, b"Host: use 127.0.0.1, with the port\n")
        if not secrets.compare_digest(secret.encode(errors="replace"), self._secret.encode()):
            return await _send_whole(send, 404, b"")
        if scope["method"] not in ("GET", "HEAD"):
            return await _send_whole(send, 405, b"")
        found, kind = await answer(path), _TYPES.get(path.rpartition(".")[2], b"")
        if not isinstance(found, Later):
            return await _send_whole(send, 404 if found is None else 200, found or b"", kind)
        await send(_start(200, kind))
        content = await found.content() if scope["method"] == "GET" else b""
        if content is not None:  # else the connection breaks, which tells the player to move on
            await send({"type": "http.response.body", "body": content})
        return None


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command handles them."""
        yield


async def _hang_up(receive: Callable[[], Awaitable[Message]]) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


def _start(status: int, kind: bytes, *headers: tuple[bytes, bytes]) -> Message:
    always = [(b"content-type", kind or b"text/plain"), (b"cache-control", b"no-store")]
    return {"type": "http.response.start", "status": status, "headers": [*always, *headers]}


async def _send_whole(send: Send, status: int, content: bytes, kind: bytes = b"") -> None:
    await send(_start(status, kind, (b"content-length", b"%d" % len(content))))
    await send({"type": "http.response.body", "body": content})
