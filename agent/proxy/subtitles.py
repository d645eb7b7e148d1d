"""WebVTT subtitles, moved onto the player's timeline."""

import asyncio
import logging
import re
from collections.abc import Iterator

from agent.proxy.errors import StreamError
from agent.proxy.feed import Reloader, Workshop
from agent.proxy.timeline import START_S, unwrapped
from agent.proxy.tracks import Segment, Track

_log = logging.getLogger(__name__)
_TIME = r"((?:\d{1,9}:)?\d\d:\d\d\.\d{3})"
_CUE = re.compile(rf"^{_TIME}[ \t]+-->[ \t]+{_TIME}(.*(?:\n.+)*)", re.MULTILINE)
_HEADER = "WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n\n"
_AT_ONCE = 4


class Subtitles:
    def __init__(self, workshop: Workshop, track: Track) -> None:
        self.track, self._workshop = track, workshop
        self.reloader = Reloader(workshop.stream, track.schedule, lambda: track)

    async def segment(self, segment: Segment) -> bytes:
        return (_HEADER + "".join(await self._cues(segment, 0))).encode()

    async def whole(self) -> bytes:
        """One file that counts from the start of the video, for a player that reads no playlist."""
        await self.reloader.reload()
        turns = asyncio.Semaphore(_AT_ONCE)

        async def in_turn(segment: Segment) -> list[str]:
            async with turns:
                return await self._cues(segment, -START_S)

        parts = await asyncio.gather(*map(in_turn, self.track.schedule.segments))
        # A cue that spans two segments stands in both.
        return ("WEBVTT\n\n" + "".join(dict.fromkeys(c for part in parts for c in part))).encode()

    async def _cues(self, segment: Segment, shift_s: float) -> list[str]:
        for last_try in (False, True):
            try:
                loaded = await self._workshop.loader.load(segment)
            except StreamError as error:
                if last_try:
                    _log.warning("some subtitles are missing: %s", error)
                continue
            text = (loaded.init + loaded.content).decode("utf-8-sig", errors="replace")
            return list(self._retimed(re.sub(r"\r\n?", "\n", text), segment, shift_s))
        return []

    def _retimed(self, text: str, segment: Segment, shift_s: float) -> Iterator[str]:
        timeline, zero_s = self._workshop.timeline, _media_zero_s(text)
        offset_s = timeline.offset_s(segment.run)
        if zero_s is None and self._workshop.stream.live:
            zero_s = -segment.timestamp_offset_s
        for found in _CUE.finditer(text):
            start_s, end_s = _seconds(found[1]), _seconds(found[2])
            if zero_s is not None and offset_s is not None:
                moved_s = unwrapped(start_s + zero_s + offset_s, timeline.listed_s(segment))
            else:  # with nothing that ties it to the picture, it counts from its run's start
                first = next(one for one in self.track.schedule.segments if one.run == segment.run)
                moved_s = start_s - segment.timestamp_offset_s + timeline.listed_s(first)
            moved_s += shift_s
            yield f"{_stamp(moved_s)} --> {_stamp(moved_s + end_s - start_s)}{found[3]}\n\n"


def _media_zero_s(text: str) -> float | None:
    """The picture's timestamp at the cues' time zero, if the file says."""
    mapping = re.search(r"X-TIMESTAMP-MAP=.*", text[:4096])
    if not mapping or not (ticks := re.search(r"MPEGTS:(\d{1,19})", mapping[0])):
        return None
    local = re.search(f"LOCAL:{_TIME}", mapping[0])
    return int(ticks[1]) / 90_000 - (_seconds(local[1]) if local else 0)


def _seconds(stamp: str) -> float:
    return sum(float(part) * 60**place for place, part in enumerate(reversed(stamp.split(":"))))


def _stamp(time_s: float) -> str:
    seconds, milliseconds = divmod(round(max(time_s, 0) * 1000), 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{milliseconds:03}"
