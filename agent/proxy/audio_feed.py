"""A separate sound track, which keeps pace with the picture while the player listens to it."""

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
        retries = Retries()
        while True:
            try:
                loaded = await self._workshop.loader.load(segment)
                await self._video.started()  # the picture sets the timeline's zero
                return await self._workshop.repack(segment, 0, loaded, after, sound=True)
            except StreamError as error:
                self._workshop.loader.forget(segment)
                again = [] if isinstance(error, UnplayableError) else [0]
                if await retries.next_rung(0, error, again, starved=self.init is None) is None:
                    if self.init is None:
                        raise
                    _log.warning("a segment of sound is skipped: %s", error)
                    return None
