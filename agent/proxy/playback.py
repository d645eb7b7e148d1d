"""One playback from start to end: the manifest, the proxy's server and, if wanted, a player."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from agent.client import Client
from agent.proxy.chooser import Chooser, Description
from agent.proxy.errors import StreamError
from agent.proxy.manifest import Stream
from agent.proxy.opening import Opening
from agent.proxy.playhead import Playhead
from agent.proxy.playlists import MASTER
from agent.proxy.rendition import Rendition
from agent.proxy.segments import SegmentLoader
from agent.proxy.server import Door, Later
from agent.proxy.video_feed import LIVE_DELAY_SEGMENTS

_STALE_LIVE_S = 2.0


@dataclass(frozen=True)
class Summary:
    segments: int = 0
    bitrate_mbps: float = 0.0
    stall_s: float = 0.0
    startup_s: float | None = None
    switches: int = 0
    abandoned: int = 0
    wasted_bytes: int = 0
    lost: int = 0
    watched_s: float = 0.0
    decisions: dict[str, int] = field(default_factory=dict)
    player_status: int | None = None


@dataclass(frozen=True)
class Status:
    rung: str
    buffer_s: float
    rate_mbps: float | None
    policy: str


class Playback:
    def __init__(
        self, opening: Opening, connect: Callable[[], Client], is_starting: Callable[[], bool]
    ) -> None:
        """`connect` and `is_starting` are about the daemon: see Chooser."""
        self._opening, self._request = opening, opening.request
        self._connect, self._is_starting = connect, is_starting
        player, buffer_s = self._request.player, self._request.buffer_s
        self._playhead = player.new_playhead(buffer_s) if player else Playhead(buffer_s)
        self._launched_at_s = self._request.launched_at_s
        self._running: tuple[Stream, Chooser, Rendition] | None = None
        self._player_status: int | None = None

    async def run(self, ready: Callable[[str], None] = lambda _: None) -> None:
        """Until the player exits or this is cancelled. `ready` gets the address to play."""
        player, stream = self._request.player, await self._opening.stream
        asked = asyncio.Event()
        made: asyncio.Future[Rendition] = asyncio.Future()

        async def answer(path: str) -> bytes | Later | None:
            asked.set()
            return await (await asyncio.shield(made)).answer(path)

        async def feed() -> None:
            if not player:
                await self._wait_for_viewer(stream, asked)
            made.set_result(self._start(stream))
            await made.result().run()

        with closing(Door(self._request.port)) as door:
            async with door.served(answer):
                ready(f"{door.url}/{MASTER}")
                playing = [player.run(door.url, stream, self._playhead)] if player else []
                asyncio.get_running_loop().run_in_executor(None, import_module, "agent.proxy.remux")
                await self._until_one_ends([*map(asyncio.create_task, [*playing, feed()])])

    async def _wait_for_viewer(self, stream: Stream, asked: asyncio.Event) -> None:
        """Nothing is fetched for a viewer who may never come."""
        began_s = time.monotonic()
        await asked.wait()
        self._launched_at_s = time.monotonic()
        if stream.live and self._launched_at_s - began_s > _STALE_LIVE_S:
            with suppress(StreamError):  # the feed tries again
                await stream.refresh(stream.rungs[0])

    async def _until_one_ends(self, tasks: list[asyncio.Task[Any]]) -> None:
        failed = False
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            ended = done.pop()
            failed = bool(ended.exception() or ended.result())
            self._player_status = ended.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._report_end(failed)

    def status(self) -> Status | None:
        if self._running is None:
            return None
        stream, chooser, rendition = self._running
        rung, rate_kbps = rendition.video.tally.rung, chooser.rate_kbps
        label = "starting" if rung is None else stream.rungs[rung].label
        return Status(
            label, rendition.video.buffer_s(), rate_kbps and rate_kbps / 1000, chooser.policy
        )

    def summary(self) -> Summary:
        if self._running is None:
            return Summary()
        tally, playhead = self._running[2].video.tally, self._playhead
        started_at_s = playhead.started_at_s
        return Summary(
            segments=tally.segments,
            bitrate_mbps=round(tally.bitrate_mbps, 4),
            stall_s=round(playhead.stall_s, 3),
            startup_s=started_at_s and round(started_at_s - self._launched_at_s, 3),
            switches=tally.switches,
            abandoned=tally.abandoned,
            wasted_bytes=tally.wasted_bytes,
            lost=tally.lost,
            watched_s=round(playhead.watched_s, 3),
            decisions=dict(tally.decisions),
            player_status=self._player_status,
        )

    def _start(self, stream: Stream) -> Rendition:
        request, segment_s = self._request, stream.schedule.usual_s
        # A live segment appears when the viewer is about this far behind its start.
        reachable_s = (
            max((LIVE_DELAY_SEGMENTS - 1) * segment_s, 1) if stream.live else request.buffer_s
        )
        description = Description(
            [rung.bitrate_kbps or 0 for rung in stream.rungs],
            segment_s,
            min(request.buffer_s, reachable_s),
            None if stream.live else stream.schedule.stop,
            f"{request.player.name} through linkwise play" if request.player else "linkwise proxy",
        )
        chooser = Chooser(description, self._playhead, self._connect, self._is_starting)
        chooser.launched_at_s = self._launched_at_s
        loader = SegmentLoader(self._opening.fetcher)
        rendition = Rendition(
            stream, loader, chooser, self._playhead, request.buffer_s, self._needs_ivf
        )
        self._running = stream, chooser, rendition
        return rendition

    def _needs_ivf(self) -> bool:
        return self._request.player is not None and self._request.player.needs_ivf

    async def _report_end(self, failed: bool) -> None:
        if self._running:
            _, chooser, rendition = self._running
            self._playhead.position_s()  # brings its totals up to now
            await chooser.close(
                "error" if failed else "finished" if rendition.video.finished else "left"
            )
