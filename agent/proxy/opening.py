"""What to play, and the reading of its manifest.

This module is light to import, so the manifest is on its way while the rest of the proxy loads.
"""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from agent.proxy.fetch import Fetcher
from agent.proxy.manifest import open_stream
from agent.proxy.players import Player
from agent.proxy.transport import Network


@dataclass(frozen=True)
class Request:
    url: str
    headers: Sequence[tuple[str, str]] = ()
    max_height: int | None = None
    buffer_s: float = 60.0
    player: Player | None = None  # None: serve whoever is given the address
    port: int = 0
    network: Network = field(default_factory=Network)
    launched_at_s: float = field(default_factory=time.monotonic)


class Opening:
    """Starts at once, on the running event loop."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.fetcher = Fetcher(request.url, request.headers, request.network)
        self.stream = asyncio.create_task(
            open_stream(self.fetcher, request.url, request.max_height)
        )

    async def aclose(self) -> None:
        self.stream.cancel()
        await asyncio.gather(self.stream, return_exceptions=True)
        await self.fetcher.aclose()
