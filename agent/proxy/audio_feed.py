"""A separate sound track, which keeps pace with the picture while the player listens to it."""

import asyncio
import logging
from typing import TYPE_CHECKING

from agent.proxy.errors import StreamError, UnplayableError
from agent.proxy.feed import Feed, Workshop
from agent.proxy.retries import Retries
from agent.proxy.tracks import Segment, Track
from agent.proxy.video_feed import VideoFeed

if TYPE_CHECKING:
    from agent.proxy.remux import Packed

_log = logging.getLogger(__name__)
_LOOK_AGAIN_S = 0.02


class AudioFeed(Feed):
    def __init__(self, workshop: Workshop, track: Track, video: VideoFeed, is_main: bool) -> None:
        super().__init__(workshop, track.schedule, lambda: track)
        self.track, self._video, self._is_main = track, video, is_main
        self._requests = 0

    @property
    def first_offered(self) -> int:
        return self._video.first_offered_in(self.schedule)

    async def run(self) -> None:
        for _ in range(2):
            if not self.schedule.segments:
                await self.reloader.reload()
        if not self.schedule.segments:
            raise self.reloader.error or StreamError("it lists no segments")
        self.cursor = self.first_offered
        await super().run()

    async def get(self, number: int) -> "Packed | None":
        self._requests += 1
        return await super().get(number)

    def _has_room(self, segment: Segment) -> bool:
        return self._is_heard() and segment.start_s < self._video.frontier_s

    def _is_heard(self) -> bool:
        """Players sample every language at the start, and then ask for one."""
        last = self.schedule.get(self._delivered)
        if last is None:
            return self._is_main
        recent = not self._video.is_behind(self._workshop.timeline.listed_s(last) + last.duration_s)
        return recent and (self._is_main or self._requests > 2)

    def _is_old(self, packed: "Packed") -> bool:
        return self._video.is_behind(packed.placement.end_s)

    async def _at_edge(self) -> None:
        if self._is_heard():
            await self.reloader.reload()

    async def _produce(self, segment: Segment, after: "Packed | None") -> "Packed | None":
        try:
            return await self._fetch(segment, after)
        except StreamError as error:
            if self.init is None:
                raise
            _log.warning("a segment of sound is skipped: %s", error)
            return None

    async def _fetch(self, segment: Segment, after: "Packed | None") -> "Packed":
        retries = Retries()
        while True:
            try:
                loaded = await self._workshop.loader.load(segment)
                await self._let_picture_lead(segment)
                return await self._workshop.repack(segment, 0, loaded, after, sound=True)
            except StreamError as error:
                self._workshop.loader.forget(segment)
                again = [] if isinstance(error, UnplayableError) else [0]
                starved = self.init is None or bool(self._waiting)
                if await retries.next_rung(0, error, again, starved) is None:
                    raise

    async def _let_picture_lead(self, segment: Segment) -> None:
        """Whichever comes first in a run joins the previous run exactly, and the eye is fussier."""
        await self._video.started()
        timeline = self._workshop.timeline
        while timeline.offset_s(segment.run) is None and self._video.will_soon_place(segment):
            await asyncio.sleep(_LOOK_AGAIN_S)
