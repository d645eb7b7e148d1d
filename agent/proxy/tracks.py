"""What a manifest offers, in the same terms for HLS and DASH."""

import math
import time
from bisect import bisect_left, bisect_right
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field, replace

from agent.proxy.errors import UnplayableError
from agent.proxy.fetch import Resource

MAX_SEGMENTS = 50_000  # a track: 27 hours of 2 s segments
MAX_SEGMENT_S = 86_400.0  # subtitles often come as one piece
MAX_TRACKS = 64  # of each kind
ALIGNED_S = 0.1  # rungs of different frame rates may cut up to a frame apart
_LIVE_MEMORY_S = 600.0


@dataclass(frozen=True, slots=True)
class Key:
    """AES-128 over a whole segment."""

    resource: Resource
    iv: bytes


@dataclass(frozen=True, slots=True)
class Segment:
    resource: Resource
    # Rises along a track, and is the same on every rung and in every reload of a live manifest.
    position: float
    start_s: float
    duration_s: float
    # Timestamps are continuous within a run: an HLS discontinuity or a DASH period starts another.
    run: int = 0
    init: Resource | None = None
    key: Key | None = None
    init_key: Key | None = None
    timestamp_offset_s: float = 0.0  # to take off the media's own timestamps

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s


@dataclass(frozen=True)
class Listing:
    """One reading of a track's segments."""

    segments: Sequence[Segment]
    ended: bool
    timed: bool = True  # False if `start_s` and `run` count from a window that slides


def check_segments(count: int, duration_s: float = 1.0) -> None:
    if count > MAX_SEGMENTS:
        raise UnplayableError(f"the manifest lists more than the limit of {MAX_SEGMENTS} segments")
    if not 0 <= duration_s <= MAX_SEGMENT_S:
        raise UnplayableError(f"the manifest gives a segment a length of {duration_s:g} s")


class Schedule:
    """Segments under numbers that stay put while a live window slides."""

    def __init__(self) -> None:
        self.segments: list[Segment] = []
        self.first = 0  # the number of segments[0]
        self.ended = False
        self.expired_before = -math.inf  # the oldest position that the server still lists

    @property
    def stop(self) -> int:
        return self.first + len(self.segments)

    @property
    def usual_s(self) -> float:
        durations_s = sorted(segment.duration_s for segment in self.segments[-50:])
        return durations_s[len(durations_s) // 2]

    def get(self, number: int) -> Segment | None:
        return self.segments[number - self.first] if self.first <= number < self.stop else None

    def number_at(self, time_s: float) -> int:
        after = bisect_right(self.segments, time_s, key=lambda segment: segment.start_s)
        return self.first + max(after - 1, 0)

    def matching(self, other: Segment) -> Segment | None:
        """This track's segment for the same stretch as `other`."""
        index = bisect_left(self.segments, other.position - ALIGNED_S, key=lambda own: own.position)
        for own in self.segments[index : index + 1]:
            same_length = abs(own.duration_s - other.duration_s) <= 2 * ALIGNED_S
            if own.position <= other.position + ALIGNED_S and same_length:
                return own
        return None

    def extend(self, listing: Listing) -> None:
        self.ended = self.ended or listing.ended
        listed = listing.segments
        if not listed:
            return
        self.expired_before = max(self.expired_before, listed[0].position - ALIGNED_S)
        if not self.segments:
            # With no clock in the manifest, the newest segment is taken to have just ended.
            shift_s = 0 if listing.timed else time.monotonic() - listed[-1].end_s
            self.segments = [_moved(one, shift_s, 0) for one in listed] if shift_s else [*listed]
            return
        last = self.segments[-1]
        index = bisect_right(listed, last.position + ALIGNED_S, key=lambda new: new.position)
        if index == len(listed):
            return
        shift_s, more_runs = 0.0, 0
        if not listing.timed:
            missed = listed[index].position - last.position - 1
            shift_s = last.end_s + missed * last.duration_s - listed[index].start_s
            more_runs = last.run - listed[index - 1].run if index else 0
        self.segments += [_moved(one, shift_s, more_runs) for one in listed[index:]]
        forget = self.number_at(self.segments[-1].start_s - _LIVE_MEMORY_S) - self.first
        del self.segments[:forget]
        self.first += forget


def _moved(segment: Segment, shift_s: float, more_runs: int) -> Segment:
    return replace(segment, start_s=segment.start_s + shift_s, run=segment.run + more_runs)


@dataclass(eq=False)
class Track:
    """A rung, or a language's sound or subtitles."""

    read: Callable[[], Awaitable[Listing]]
    bitrate_kbps: float | None = None
    height: int | None = None
    codecs: str = ""
    name: str = ""
    language: str = ""
    default: bool = False
    schedule: Schedule = field(default_factory=Schedule)

    @property
    def label(self) -> str:
        parts = [f"{self.height}p"] if self.height else []
        parts += [f"{self.bitrate_kbps / 1000:.2f} Mbit/s"] if self.bitrate_kbps else []
        return " ".join(parts) or "the only rung"


@dataclass
class Presentation:
    rungs: list[Track]
    audio: list[Track] = field(default_factory=list)
    subtitles: list[Track] = field(default_factory=list)
    # HLS rungs from separate encoders may each count time from another zero.
    shared_clock: bool = True
