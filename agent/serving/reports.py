"""A player's message about its playback, read once into plain values.

Each error names the field, the value and the remedy. Nothing after this sees the message.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from google.protobuf.message import Message

from agent.protocol import linkwise_pb2 as pb
from modem_bridge.errors import InputError
from offline_models.playback.ladder import check_range
from offline_models.playback.qoe import MAX_QUALITY
from offline_models.playback.stream import (
    LOOKAHEAD_SEGMENTS,
    PLAYBACK_RATE_RANGE,
    SEGMENT_RANGE_S,
)

MAX_SEGMENT_BYTES = 10**11
MAX_TIME_S = 86_400.0
MAX_ABANDONED = 32
MBIT_PER_BYTE = 8 / 1e6

RungOf = Mapping[str, int]  # by the player's own id


class Download(NamedTuple):
    """Finished or given up. Of one that was given up, the size is what had come."""

    rung: int
    size_bytes: int
    download_s: float
    first_byte_s: float | None
    ended_ago_s: float
    from_cache: bool = False
    init_segment: bool = False
    encoder_wait_s: float | None = None
    duration_s: float | None = None


class Viewing(NamedTuple):
    startup_s: float | None = None
    watched_s: float | None = None
    missed_decisions: int = 0


class UpcomingSegment(NamedTuple):
    size_bytes: dict[int, int]  # by rung
    quality: dict[int, float]
    duration_s: float | None


class Question(NamedTuple):
    """The part of a report that is about the segment to fetch next."""

    request_number: int
    buffer_s: float
    seeked: bool
    segment_index: int | None
    allowed: set[int] | None  # None: every rung
    upcoming: list[UpcomingSegment]
    latency_s: float | None
    playback_rate: float | None
    paused: bool


class Report(NamedTuple):
    download: Download | None
    abandoned: list[Download]
    stall_s: float
    viewing: Viewing | None
    question: Question | None  # None when the session closes


class Check(NamedTuple):
    """A download that is still running."""

    rung: int
    received_bytes: int
    total_bytes: int | None
    elapsed_s: float
    first_byte_s: float | None
    buffer_s: float
    allowed: set[int] | None  # None: as at the decision
    playback_rate: float | None
    paused: bool


def read_report(request: pb.DecideRequest | pb.CloseSessionRequest, rung_of: RungOf) -> Report:
    has = request.HasField
    return Report(
        _read_download(request.last_download, rung_of) if has("last_download") else None,
        _read_abandoned(request, rung_of) if request.abandoned else [],
        check_range("stall_s", request.stall_s, 0, MAX_TIME_S),
        _read_viewing(request.viewing) if has("viewing") else None,
        _read_question(request, rung_of) if isinstance(request, pb.DecideRequest) else None,
    )


def read_check(request: pb.CheckDownloadRequest, rung_of: RungOf) -> Check:
    elapsed_s = check_range("elapsed_s", request.elapsed_s, 0, MAX_TIME_S)
    return Check(
        _rung("rung_id", request.rung_id, rung_of),
        _bytes("received_bytes", request.received_bytes, 0),
        _bytes("total_bytes", request.total_bytes, 1) if request.HasField("total_bytes") else None,
        elapsed_s,
        _optional(request, "", "first_byte_s", 0, elapsed_s),
        check_range("buffer_s", request.buffer_s, 0, MAX_TIME_S),
        _read_allowed(request.allowed_rung_ids, rung_of),
        _optional(request, "", "playback_rate", *PLAYBACK_RATE_RANGE),
        request.paused,
    )


def read_quality(field: str, quality: float) -> float:
    return check_range(field, quality, -MAX_QUALITY, MAX_QUALITY)


def _read_download(download: pb.Download, rung_of: RungOf) -> Download:
    download_s = check_range("last_download.download_s", download.download_s, 0, MAX_TIME_S)
    return Download(
        _rung("last_download.rung_id", download.rung_id, rung_of),
        _bytes("last_download.size_bytes", download.size_bytes, 0),
        download_s,
        _optional(download, "last_download.", "first_byte_s", 0, download_s),
        check_range("last_download.ended_ago_s", download.ended_ago_s, 0, MAX_TIME_S),
        download.from_cache,
        download.init_segment,
        _optional(download, "last_download.", "encoder_wait_s", 0, download_s),
        _optional(download, "last_download.", "duration_s", *SEGMENT_RANGE_S),
    )


def _read_abandoned(
    request: pb.DecideRequest | pb.CloseSessionRequest, rung_of: RungOf
) -> list[Download]:
    if len(request.abandoned) > MAX_ABANDONED:
        raise InputError(f"abandoned: got {len(request.abandoned)}; send {MAX_ABANDONED} at most")
    return [
        Download(
            _rung("abandoned.rung_id", each.rung_id, rung_of),
            _bytes("abandoned.received_bytes", each.received_bytes, 0),
            check_range("abandoned.elapsed_s", each.elapsed_s, 0, MAX_TIME_S),
            _optional(each, "abandoned.", "first_byte_s", 0, each.elapsed_s),
            check_range("abandoned.ended_ago_s", each.ended_ago_s, 0, MAX_TIME_S),
        )
        for each in request.abandoned
    ]


def _read_viewing(viewing: pb.Viewing) -> Viewing:
    return Viewing(
        _optional(viewing, "viewing.", "startup_s", 0, MAX_TIME_S),
        _optional(viewing, "viewing.", "watched_s", 0, 366 * MAX_TIME_S),
        viewing.missed_decisions,
    )


def _read_question(request: pb.DecideRequest, rung_of: RungOf) -> Question:
    index = _optional(request, "", "segment_index", 0, 2**31)
    return Question(
        request.request_number,
        check_range("buffer_s", request.buffer_s, 0, MAX_TIME_S),
        request.seeked,
        None if index is None else int(index),
        _read_allowed(request.allowed_rung_ids, rung_of),
        [_read_upcoming(segment, rung_of) for segment in request.upcoming[:LOOKAHEAD_SEGMENTS]],
        _optional(request, "", "latency_s", 0, MAX_TIME_S),
        _optional(request, "", "playback_rate", *PLAYBACK_RATE_RANGE),
        request.paused,
    )


def _read_allowed(rung_ids: Iterable[str], rung_of: RungOf) -> set[int] | None:
    return {_rung("allowed_rung_ids", each, rung_of) for each in rung_ids} if rung_ids else None


def _read_upcoming(segment: pb.SegmentSizes, rung_of: RungOf) -> UpcomingSegment:
    return UpcomingSegment(
        {
            _rung("upcoming.size_bytes", rung_id, rung_of): _bytes("upcoming.size_bytes", size, 1)
            for rung_id, size in segment.size_bytes.items()
        },
        {
            _rung("upcoming.quality", rung_id, rung_of): read_quality("upcoming.quality", quality)
            for rung_id, quality in segment.quality.items()
        },
        _optional(segment, "upcoming.", "duration_s", *SEGMENT_RANGE_S),
    )


def _optional(
    message: Message, prefix: str, name: str, lowest: float, highest: float
) -> float | None:
    if not message.HasField(name):
        return None
    return check_range(prefix + name, getattr(message, name), lowest, highest)


def _bytes(field: str, size_bytes: int, least: int) -> int:
    check_range(field, size_bytes, least, MAX_SEGMENT_BYTES)
    return size_bytes


def _rung(field: str, rung_id: str, rung_of: RungOf) -> int:
    if (rung := rung_of.get(rung_id)) is None:
        raise InputError(
            f"{field}: {rung_id[:40]!r} is not in this session's ladder; "
            "open a new session when the ladder changes"
        )
    return rung
