"""What keeps dashboard tabs, scrapers and idle connections out of the players' way."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import cast

from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 256
_REBUILD_AFTER_S = 0.25


class SharedPage:
    """A page that takes work to build. Those who ask at about the same time share one build.

    The build starts after they asked, so nobody is given old figures.
    """

    def __init__(self, build: Callable[[], bytes]) -> None:
        self._build = build
        self._next: asyncio.Task[bytes] | None = None
        self._built_at_s = -math.inf

    async def content(self) -> bytes:
        self._next = self._next or asyncio.create_task(self._build_when_due())
        return await asyncio.shield(self._next)

    async def _build_when_due(self) -> bytes:
        await asyncio.sleep(max(self._built_at_s + _REBUILD_AFTER_S - time.monotonic(), 0))
        self._next, self._built_at_s = None, time.monotonic()
        return await asyncio.to_thread(self._build)


class EvictingConnection(H11Protocol):
    """Past the limit, the connection that has been silent longest makes room for the new one."""

    heard_at_s = 0.0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.heard_at_s = time.monotonic()
        if len(self.connections) > MAX_CONNECTIONS:
            connections = cast("set[EvictingConnection]", self.connections)
            silent = min(connections, key=lambda connection: connection.heard_at_s)
            connections.discard(silent)
            silent.transport.abort()

    def data_received(self, data: bytes) -> None:
        self.heard_at_s = time.monotonic()
        super().data_received(data)
