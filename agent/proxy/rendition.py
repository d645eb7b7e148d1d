"""The one rendition that the player sees: its feeds, and what answers to each path."""

import asyncio
import logging
import re
from collections.abc import Callable

from agent.proxy.audio_feed import AudioFeed
from agent.proxy.chooser import Chooser
from agent.proxy.errors import StreamError
from agent.proxy.feed import Feed, Workshop
from agent.proxy.manifest import Stream
from agent.proxy.playhead import Playhead
from agent.proxy.playlists import (
    MASTER,
    MASTER_WITHOUT_SUBTITLES,
    master_playlist,
    media_playlist,
    plain,
    subtitles_name,
)
from agent.proxy.segments import SegmentLoader
from agent.proxy.server import Later
from agent.proxy.subtitles import Subtitles
from agent.proxy.timeline import Timeline
from agent.proxy.video_feed import VideoFeed, live_start

_log = logging.getLogger(__name__)
_PATH = re.compile(r"(\w+)(?:\.(m3u8|vtt)|/(init)\.mp4|/([0-9]{1,12})\.(?:ts|m4s|vtt))")


class Rendition:
    def __init__(
        self,
        stream: Stream,
        loader: SegmentLoader,
        chooser: Chooser,
        playhead: Playhead,
        buffer_target_s: float,
        needs_ivf: Callable[[], bool],
    ) -> None:
        schedule = stream.schedule
        first = schedule.segments[live_start(schedule) - schedule.first if stream.live else 0]
        self._workshop = Workshop(
            stream, loader, Timeline(first.start_s, stream.shared_clock), needs_ivf
        )
        self.video = VideoFeed(self._workshop, chooser, playhead, buffer_target_s)
        self._stream = stream
        self._audio = {
            f"audio{index}": AudioFeed(self._workshop, track, self.video, is_main=index == 0)
            for index, track in enumerate(stream.audio)
        }
        self._subtitles = {
            subtitles_name(index): Subtitles(self._workshop, track)
            for index, track in enumerate(stream.subtitles)
        }
        self._listening: dict[AudioFeed, asyncio.Task[None]] = {}

    async def run(self) -> None:
        """Until cancelled. Raises StreamError if the picture cannot go on."""
        if self._audio:
            self._listen(self._audio["audio0"])
        try:
            await self.video.run()
        finally:
            for task in self._listening.values():
                task.cancel()
            self._workshop.close()

    async def answer(self, path: str) -> bytes | Later | None:
        if path in (MASTER, MASTER_WITHOUT_SUBTITLES):
            subtitles = self._subtitles if path == MASTER else {}
            return master_playlist(
                self._stream.rungs[-1].bitrate_kbps or 0,
                {name: feed.track for name, feed in self._audio.items()},
                {name: one.track for name, one in subtitles.items()},
            ).encode()
        if not (found := _PATH.fullmatch(path)):
            return None
        name, whole, init, number = found.groups()
        if name in self._subtitles:
            await self.video.started()
            return await self._answer_subtitles(name, whole, number)
        feed = self.video if name == "video" else self._audio.get(name)
        if feed is None or not await self._has_started(feed):
            return None
        if whole == "m3u8":
            await feed.reloader.reload()
            suffix = "m4s" if feed.init else "ts"
            live = self._stream.live
            return media_playlist(name, feed.schedule, feed.first_offered, suffix, live).encode()
        if init:
            return feed.init or None
        return await _segment(feed, int(number)) if number else None

    def _listen(self, feed: AudioFeed) -> asyncio.Task[None]:
        async def listen() -> None:
            try:
                await feed.run()
            except StreamError as error:
                _log.warning("the sound track %r is left out: %s", plain(feed.track.name), error)

        if feed not in self._listening:
            self._listening[feed] = asyncio.create_task(listen())
        return self._listening[feed]

    async def _has_started(self, feed: Feed) -> bool:
        if not isinstance(feed, AudioFeed):
            await feed.started()
            return True
        started = asyncio.create_task(feed.started())
        try:
            await asyncio.wait([started, self._listen(feed)], return_when=asyncio.FIRST_COMPLETED)
        finally:
            started.cancel()
        if feed.init is None:  # if the picture has failed too, that is the one error to tell
            await self.video.started()
        return feed.init is not None

    async def _answer_subtitles(self, name: str, whole: str, number: str) -> bytes | None:
        subtitles = self._subtitles[name]
        schedule = subtitles.track.schedule
        if whole == "vtt":
            return await subtitles.whole()
        await subtitles.reloader.reload()
        if whole and schedule.segments:
            first = self.video.first_offered_in(schedule)
            return media_playlist(name, schedule, first, "vtt", self._stream.live).encode()
        segment = schedule.get(int(number)) if number else None
        return await subtitles.segment(segment) if segment else None


async def _segment(feed: Feed, number: int) -> bytes | Later | None:
    async def content() -> bytes | None:
        packed = await feed.get(number)
        return packed.content if packed else None

    if not feed.offers(number):
        return None
    return await content() if number in feed.held else Later(content)
