"""The rendition that adapts: each segment comes from the rung that suits the moment."""

import asyncio
import logging
import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from agent.proxy.chooser import Choice, Chooser, Upcoming
from agent.proxy.errors import StreamError, UnplayableError
from agent.proxy.feed import KEPT_BEHIND_S, Feed, Workshop
from agent.proxy.fetch import Progress
from agent.proxy.playhead import Playhead
from agent.proxy.retries import OUTAGE_LIMIT_S, Retries
from agent.proxy.rule import FIRST_CHECK_S, Situation
from agent.proxy.segments import Loaded
from agent.proxy.tally import Tally
from agent.proxy.tracks import Schedule, Segment, Track

if TYPE_CHECKING:
    from agent.proxy.remux import Packed

_log = logging.getLogger(__name__)
MAX_HELD_BYTES = 256 * 2**20  # ahead of the player
LIVE_DELAY_SEGMENTS = 3  # RFC 8216, section 6.3.3
_LOOKAHEAD_SEGMENTS = 5
_HELD_BACK_S = 0.2  # a player keeps the last frames until it sees what follows them
_STARVED_S = 0.5
_REST_S = 30.0  # for a rung that failed
_MAX_LOST_IN_A_ROW = 3


def live_start(schedule: Schedule) -> int:
    return max(schedule.stop - LIVE_DELAY_SEGMENTS, schedule.first)


class VideoFeed(Feed):
    def __init__(
        self, workshop: Workshop, chooser: Chooser, playhead: Playhead, buffer_target_s: float
    ) -> None:
        self._stream = workshop.stream
        super().__init__(workshop, self._stream.schedule, self._track_to_reload)
        self.tally = Tally()
        self.cursor = self._first_offered = live_start(self.schedule) if self._stream.live else 0
        self._chooser, self._playhead, self._buffer_target_s = chooser, playhead, buffer_target_s
        self._usable = list(range(len(self._stream.rungs)))
        self._rests_until_s: dict[int, float] = {}
        self._rung = self._lost_in_a_row = 0
        self._unsaid: list[str] = []  # kept back, since one message will do if every rung fails
        self._edge_since_s: float | None = None

    @property
    def first_offered(self) -> int:
        return max(self._first_offered, self.schedule.first)

    @property
    def finished(self) -> bool:
        return self.schedule.ended and self._delivered == self.schedule.stop - 1

    @property
    def frontier_s(self) -> float:
        """The manifest's time up to which the picture is fetched or being fetched."""
        return (self.schedule.get(self.cursor) or self.schedule.segments[-1]).end_s

    def first_offered_in(self, other: Schedule) -> int:
        """Where another track's playlist must start, to cover the picture's."""
        first = self.schedule.get(self.first_offered)
        return other.number_at(first.start_s) if first and self._stream.live else 0

    def buffer_s(self) -> float:
        places = [packed.placement for packed in self.held.values() if packed]
        if not places:
            return 0.0
        position_s = max(self._playhead.position_s(), places[0].start_s)
        return max(places[-1].end_s - position_s - _HELD_BACK_S, 0.0)

    def will_soon_place(self, other: Segment) -> bool:
        """Whether the picture is about to reach the run of another track's segment."""
        own = self.schedule.get(self.cursor)
        if own is None or own.run > other.run or own.end_s + 2 * own.duration_s < other.start_s:
            return False
        return bool(self._waiting) or self._has_room(own)

    def is_behind(self, end_s: float) -> bool:
        return end_s < self._playhead.position_s() - KEPT_BEHIND_S

    async def get(self, number: int) -> "Packed | None":
        self._playhead.note_request()
        if number in self.held and number not in (self._delivered, self._delivered + 1):
            self._note_jump()
        self._playhead.note_waiting(number not in self.held)
        before = self._delivered
        try:
            packed = await super().get(number)
        finally:
            self._playhead.note_waiting(bool(self._waiting))
        if packed:
            place = packed.placement
            self._playhead.note_delivery(place.start_s, place.end_s)
            duration_s = max(place.segment.duration_s, 1e-3)
            stated_kbps = self._stream.rungs[place.rung].bitrate_kbps
            if number != before:
                bitrate_kbps = stated_kbps or len(packed.content) * 8 / 1000 / duration_s
                self.tally.add_segment(place.rung, bitrate_kbps, duration_s)
        return packed

    def _jump(self, number: int) -> None:
        self._note_jump()
        self._lost_in_a_row = 0
        super()._jump(number)

    def _note_jump(self) -> None:
        self._playhead.note_jump()
        self._chooser.note_seek()

    def _has_room(self, segment: Segment) -> bool:
        ahead = (one for number, one in self.held.items() if one and number > self._delivered)
        return (
            self.buffer_s() <= self._buffer_target_s
            and sum(len(packed.content) for packed in ahead) < MAX_HELD_BYTES
            and not self._has_expired()
        )

    def _is_old(self, packed: "Packed") -> bool:
        return self.is_behind(packed.placement.end_s)

    def _forget_old(self) -> None:
        super()._forget_old()
        if self._stream.live and self.held:
            self._first_offered = max(self._first_offered, next(iter(self.held)))

    def _track_to_reload(self) -> Track:
        if self.reloader.error and self._usable:
            self._rung = next((one for one in self._usable if one > self._rung), self._usable[0])
        return self._stream.rungs[self._rung]

    def _has_expired(self) -> bool:
        """Servers keep a segment for a little while after it has left their window."""
        later = self.schedule.get(self.cursor + 2)
        return later is not None and later.position < self.schedule.expired_before

    def _catch_up(self) -> None:
        _log.warning("the live stream has moved on; skipping to its present")
        self._first_offered = live_start(self.schedule)
        self._jump(self._first_offered)

    async def _at_edge(self) -> None:
        await self.reloader.reload()
        if self.cursor < self.schedule.first:
            self._catch_up()
        if self.schedule.ended or self.buffer_s() > _STARVED_S:
            self._edge_since_s = None
            return
        self._edge_since_s = self._edge_since_s or time.monotonic()
        if time.monotonic() - self._edge_since_s > OUTAGE_LIMIT_S + self.schedule.usual_s:
            raise self.reloader.error or StreamError("the live stream has stopped growing")

    async def _produce(self, segment: Segment, after: "Packed | None") -> "Packed | None":
        self._edge_since_s = None
        if self._has_expired():
            self._catch_up()
        await self._chooser.wait_for_daemon(
            lambda: self.buffer_s() > _STARVED_S and not self._waiting
        )
        index = None if self._stream.live else self.cursor
        choice = await self._chooser.choose(self._situation(segment), index, self._upcoming())
        self.tally.decisions[self._chooser.policy] += 1
        retries = Retries()
        while True:
            rung = choice.rung
            try:
                own = await self._own_segment(rung, segment)
                progress = Progress()
                outcome = await self._download(own, choice, progress, segment)
                if isinstance(outcome, Choice):
                    self._chooser.note_download(rung, progress, None)
                    self.tally.abandoned += 1
                    self.tally.wasted_bytes += progress.received_bytes
                    choice = outcome
                    continue
                try:
                    # The shared schedule has the times and runs, which a late-read rung may lack.
                    timed = replace(segment, timestamp_offset_s=own.timestamp_offset_s)
                    packed = await self._workshop.repack(timed, rung, outcome, after, sound=False)
                except StreamError:
                    self._workshop.loader.forget(own)
                    raise
                self._chooser.note_download(rung, progress, segment.duration_s)
                self._note_success(rung)
                return packed
            except StreamError as error:
                other = await self._after_failure(rung, error, retries)
                if other is None:
                    await self._give_up(error)
                    return None
                choice = Choice(other, FIRST_CHECK_S)

    def _note_success(self, rung: int) -> None:
        self._rung, self._lost_in_a_row = rung, 0
        while self._unsaid:
            _log.warning("%s", self._unsaid.pop(0))

    async def _own_segment(self, rung: int, segment: Segment) -> Segment:
        track = self._stream.rungs[rung]
        if self._stream.live and not track.schedule.matching(segment):
            await self._stream.refresh(track)
        if own := track.schedule.matching(segment):
            return own
        raise StreamError(f"{track.label} does not list the segment")

    async def _download(
        self, own: Segment, choice: Choice, progress: Progress, segment: Segment
    ) -> Loaded | Choice:
        """The whole segment, or the choice that replaces this one."""
        rung, wait_s = choice
        loading = asyncio.create_task(self._workshop.loader.load(own, progress))
        try:
            while not (await asyncio.wait([loading], timeout=wait_s))[0]:
                choice = await self._chooser.check(rung, progress, self._situation(segment))
                if choice.rung != rung and progress.ended_s is None:
                    return choice
                wait_s = choice.check_after_s
            return loading.result()
        except StreamError:
            self._workshop.loader.forget(own)
            raise
        finally:
            loading.cancel()
            await asyncio.gather(loading, return_exceptions=True)

    async def _after_failure(self, rung: int, error: StreamError, retries: Retries) -> int | None:
        if isinstance(error, UnplayableError) and len(self._usable) > 1:
            self._usable.remove(rung)
            self._unsaid.append(f"{self._stream.rungs[rung].label} is left out: {error}")
        elif isinstance(error, UnplayableError):
            return None
        other = await retries.next_rung(rung, error, self._usable, self.buffer_s() <= _STARVED_S)
        if retries.is_spent(rung):
            self._rests_until_s[rung] = time.monotonic() + _REST_S
        return other

    async def _give_up(self, error: StreamError) -> None:
        """Skips the segment, unless that would only lead to the next failure."""
        self._lost_in_a_row += 1
        self._rests_until_s.clear()  # it was the segment's fault, not a rung's
        if self.init is None or self._lost_in_a_row >= _MAX_LOST_IN_A_ROW:
            while self.buffer_s() > _STARVED_S or self._delivered < self._last_whole():
                await asyncio.sleep(_STARVED_S / 2)
            raise error
        self.tally.lost += 1
        _log.warning("a segment is skipped, as no rung has it: %s", error)

    def _last_whole(self) -> float:
        return max((number for number, packed in self.held.items() if packed), default=-math.inf)

    def _situation(self, segment: Segment) -> Situation:
        listing = [
            rung
            for rung in self._usable
            if self._stream.live or self._stream.rungs[rung].schedule.matching(segment)
        ]
        # The viewer waits for the whole of the opening segment, so it is the smallest. It stays
        # that: after a seek, FFmpeg drops a key frame that is decoded before the first that it saw.
        if self.init is None or self.cursor == 0:
            listing = listing[:1]
        now_s = time.monotonic()
        rested = [rung for rung in listing if self._rests_until_s.get(rung, 0) <= now_s]
        return Situation(
            rested or listing or self._usable,
            self.buffer_s(),
            max(segment.duration_s, 1e-3),
            self._playhead.rate,
            self._playhead.paused,
        )

    def _upcoming(self) -> list[Upcoming]:
        upcoming = []
        for number in range(
            self.cursor, min(self.cursor + _LOOKAHEAD_SEGMENTS, self.schedule.stop)
        ):
            segment = self.schedule.segments[number - self.schedule.first]
            owns = (track.schedule.matching(segment) for track in self._stream.rungs)
            ranges = [own and own.resource.byte_range for own in owns]
            sizes = {rung: min(len(one), MAX_HELD_BYTES) for rung, one in enumerate(ranges) if one}
            upcoming.append(Upcoming(segment.duration_s, sizes))
        return upcoming
