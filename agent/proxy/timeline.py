"""One unbroken timeline for the player, whatever the timestamps of rungs, periods and adverts.

FFmpeg's HLS reader ignores discontinuity tags, so a jump in timestamps breaks seeking and sync.
Sound and picture of one run move by the same offset, which keeps them in step.
"""

from collections import OrderedDict
from dataclasses import dataclass

from agent.proxy.errors import UnplayableError
from agent.proxy.tracks import Segment

# Where playback starts. MPEG-TS has no negative times, and live sound may begin before the picture.
START_S = 60.0
WRAP_S = 2**33 / 90_000  # MPEG-TS timestamps start again after 26.5 hours
_JUMP_S = 10.0  # timestamps this far from the manifest's times have jumped without notice
_REORDER_S = 0.25  # encoders that reorder frames start a few frames late
_SAME_S = 0.002
_KEPT_RUNS = 1024


@dataclass(frozen=True)
class Placement:
    """Where a segment lies on the player's timeline."""

    start_s: float
    end_s: float
    offset_s: float  # added to its own timestamps
    segment: Segment
    rung: int


def unwrapped(time_s: float, near_s: float) -> float:
    return time_s + round((near_s - time_s) / WRAP_S) * WRAP_S


class Timeline:
    def __init__(self, origin_s: float, shared_clock: bool) -> None:
        """`origin_s` is the manifest's time at which playback starts."""
        self._origin_s, self._shared_clock = origin_s, shared_clock
        self._offsets_s: OrderedDict[int, float] = OrderedDict()

    def listed_s(self, segment: Segment) -> float:
        """Where the manifest puts it."""
        return segment.start_s - self._origin_s + START_S

    def offset_s(self, run: int) -> float | None:
        return self._offsets_s.get(run)

    def place(
        self, segment: Segment, rung: int, first_s: float, length_s: float, after: Placement | None
    ) -> Placement:
        """`first_s` is its earliest timestamp, and `after` the segment just before it, if known."""
        expected_s = self.listed_s(segment)
        if after:  # the manifest's lengths are rounded, but a gap in it is real
            expected_s = after.end_s + max(segment.start_s - after.segment.end_s, 0)
        if after and after.segment.run == segment.run and after.rung != rung:
            start_s = self._start_after_switch(segment, first_s, expected_s, after)
        else:
            start_s = self._start(segment, first_s, expected_s, after)
        return Placement(start_s, start_s + length_s, start_s - first_s, segment, rung)

    def _start(
        self, segment: Segment, first_s: float, expected_s: float, after: Placement | None
    ) -> float:
        candidates_s = []
        if after and after.segment.run == segment.run:
            candidates_s.append(after.offset_s)
        if segment.run in self._offsets_s:
            candidates_s += [self._offsets_s[segment.run], *reversed(self._offsets_s.values())]
        for offset_s in candidates_s:
            start_s = unwrapped(first_s + offset_s, expected_s)
            if abs(start_s - expected_s) <= max(_JUMP_S, 2 * segment.duration_s):
                return start_s
        self._offsets_s[segment.run] = expected_s - first_s
        if len(self._offsets_s) > _KEPT_RUNS:
            self._offsets_s.popitem(last=False)
        return expected_s

    def _start_after_switch(
        self, segment: Segment, first_s: float, expected_s: float, after: Placement
    ) -> float:
        start_s = unwrapped(first_s + after.offset_s, expected_s)
        by_manifest_s = after.start_s + after.segment.duration_s
        if min(abs(start_s - expected_s), abs(start_s - by_manifest_s)) <= _SAME_S:
            return start_s
        shared_s = unwrapped(first_s + self._offsets_s.get(segment.run, after.offset_s), expected_s)
        if self._shared_clock and abs(shared_s - expected_s) > _REORDER_S:
            raise UnplayableError(
                f"it does not line up with the other rungs ({shared_s - expected_s:+.2f} s)"
            )
        return expected_s
