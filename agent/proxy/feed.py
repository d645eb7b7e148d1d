"""A track as the player sees it: whole segments, fetched ahead of its requests."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING

from agent.proxy.errors import StreamError
from agent.proxy.manifest import Stream
from agent.proxy.segments import Loaded, SegmentLoader
from agent.proxy.timeline import Placement, Timeline
from agent.proxy.tracks import Schedule, Segment, Track

if TYPE_CHECKING:
    from agent.proxy.remux import Packed

# Players step back a little for a seek, and to change language. They must then get the same frames.
KEPT_BEHIND_S = 20.0
_LOOK_AGAIN_S = 0.1
_PLAYLIST_WAIT_S = 0.5


class Workshop:
    """What all the feeds of a playback share."""

    def __init__(
        self,
        stream: Stream,
        loader: SegmentLoader,
        timeline: Timeline,
        needs_ivf: Callable[[], bool],
    ) -> None:
        self.stream, self.loader, self.timeline = stream, loader, timeline
        self._needs_ivf = needs_ivf
        self._thread = ThreadPoolExecutor(1, "remux")  # one thread, as the timeline has no lock

    async def repack(
        self, segment: Segment, rung: int, loaded: Loaded, after: "Packed | None", sound: bool
    ) -> "Packed":
        def place(first_s: float, length_s: float) -> Placement:
            previous = after.placement if after else None
            return self.timeline.place(segment, rung, first_s, length_s, previous)

        def work() -> "Packed":
            from agent.proxy.remux import Wish, repack  # loads while the first segment comes

            source = loaded.init + loaded.content
            return repack(
                source, -segment.timestamp_offset_s, place, after, Wish(sound, self._needs_ivf)
            )

        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)


class Reloader:
    """Keeps a live track's listing fresh, for whoever needs it."""

    def __init__(self, stream: Stream, schedule: Schedule, track: Callable[[], Track]) -> None:
        self.error: StreamError | None = None
        self._stream, self._schedule, self._track = stream, schedule, track
        self._task: asyncio.Task[None] | None = None
        self._done_at_s = time.monotonic() if schedule.segments else -math.inf

    async def reload(self) -> None:
        """Waits briefly, or for as long as it takes while nothing is listed."""
        known = bool(self._schedule.segments)
        interval_s = min(max(self._schedule.usual_s / 3, 0.2), 3) if known else 0
        due = not self._schedule.ended and time.monotonic() - self._done_at_s >= interval_s
        if due and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._reload())
        if self._task:
            await asyncio.wait([self._task], timeout=_PLAYLIST_WAIT_S if known else None)

    async def _reload(self) -> None:
        try:
            await self._stream.refresh(self._track())
            self.error = None
        except StreamError as error:
            self.error = error
        self._done_at_s = time.monotonic()


class Feed(ABC):
    """`held` is an unbroken range of numbers that ends at `cursor`. None stands for a lost one."""

    def __init__(self, workshop: Workshop, schedule: Schedule, track: Callable[[], Track]) -> None:
        self.schedule = schedule
        self.reloader = Reloader(workshop.stream, schedule, track)
        self.held: dict[int, Packed | None] = {}
        self.cursor = 0
        self.init: bytes | None = None  # the first segment's, which serves for all
        self._workshop = workshop
        self._delivered = -1
        self._waiting: Counter[int] = Counter()
        self._jumps = 0
        self._news = asyncio.Event()
        self._filling: asyncio.Task[None] | None = None

    @property
    @abstractmethod
    def first_offered(self) -> int:
        """The first segment of the player's playlist."""

    @abstractmethod
    def _has_room(self, segment: Segment) -> bool: ...

    @abstractmethod
    def _is_old(self, packed: "Packed") -> bool: ...

    @abstractmethod
    async def _produce(self, segment: Segment, after: "Packed | None") -> "Packed | None": ...

    async def run(self) -> None:
        """Until cancelled. Raises StreamError if the track cannot go on."""
        try:
            while True:
                self._filling = asyncio.create_task(self._fill())
                await asyncio.wait([self._filling])
                if not self._filling.cancelled():
                    self._filling.result()
        finally:
            if self._filling:
                self._filling.cancel()

    async def started(self) -> None:
        """Waits for the first segment, which shows the container."""
        while self.init is None:
            await self._news.wait()

    def offers(self, number: int) -> bool:
        return number in self.held or self.first_offered <= number < self.schedule.stop

    async def get(self, number: int) -> "Packed | None":
        """None if it is lost, or if the player has since asked for another place."""
        if number not in self.held:
            # FFmpeg asks for the next segment while it still waits for this one.
            if number != self.cursor and not self._waiting[number - 1]:
                self._jump(number)
            jumps = self._jumps
            self._waiting[number] += 1
            self._announce()
            try:
                while number not in self.held and self._jumps == jumps:
                    await self._news.wait()
            finally:
                self._waiting -= Counter([number])
        if number in self.held:
            self._delivered = number
        return self.held.get(number)

    def _jump(self, number: int) -> None:
        self.held.clear()
        self.cursor, self._jumps = number, self._jumps + 1
        if self._filling:
            self._filling.cancel()
        self._announce()

    def _announce(self) -> None:
        news, self._news = self._news, asyncio.Event()
        news.set()

    async def _fill(self) -> None:
        segment = await self._next_wanted()
        packed = await self._produce(segment, self.held.get(self.cursor - 1))
        if packed and self.init is None:
            self.init = packed.init
        self.held[self.cursor] = packed
        self.cursor += 1
        self._announce()

    async def _next_wanted(self) -> Segment:
        while True:
            self._forget_old()
            segment = self.schedule.get(self.cursor)
            needed = self._waiting[self.cursor] > 0 or self.init is None
            if segment and (needed or self._has_room(segment)):
                return segment
            if segment is None:
                await self._at_edge()
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_AGAIN_S):
                    await self._news.wait()

    async def _at_edge(self) -> None:
        await self.reloader.reload()

    def _forget_old(self) -> None:
        for number, packed in list(self.held.items()):
            if number >= self._delivered or (packed and not self._is_old(packed)):
                return
            del self.held[number]
