"""Checks on what players send. Each error names the field, the value and the remedy."""

import math
import threading
from collections.abc import Collection
from typing import cast, get_args

from agent.protocol import linkwise_pb2 as pb
from agent.serving.recent_samples import KEEP_S
from agent.serving.session_table import OverLimitError
from agent.settings import MAX_NAME_LENGTH
from agent.stream_description import StreamDescription
from modem_bridge.errors import InputError
from modem_bridge.sample import FIELD_RANGES, LinkSample, Network
from offline_models.playback.ladder import Ladder, check_range
from offline_models.playback.qoe import MAX_QUALITY, Qoe, QoePreset
from offline_models.playback.stream import BUFFER_RANGE_S, LOOKAHEAD_SEGMENTS, MAX_SEGMENTS

MAX_MESSAGE_BYTES = 256 * 1024
MAX_RUNG_ID_LENGTH = 128
MAX_SEGMENT_BYTES = 10**11
MAX_TIME_S = 86_400.0
MAX_PUSHED_SAMPLES = 1000
MAX_SAMPLES_PER_S, _PUSH_BURST_S = 1000, 10


class PushLimit:
    """A token bucket over all clients, so that no pusher can crowd out the players."""

    def __init__(self) -> None:
        self._spent_until_s, self._lock = -math.inf, threading.Lock()

    def admit(self, samples: int, now_s: float) -> None:
        with self._lock:
            until_s = (
                max(self._spent_until_s, now_s)
                + min(samples, MAX_PUSHED_SAMPLES) / MAX_SAMPLES_PER_S
            )
            if until_s > now_s + _PUSH_BURST_S:
                raise OverLimitError(
                    f"samples: over {MAX_SAMPLES_PER_S} a second; send means instead"
                )
            self._spent_until_s = until_s


def read_stream(request: pb.OpenSessionRequest) -> tuple[StreamDescription, list[str]]:
    """The stream, and the player's rung ids from the lowest bitrate up."""
    ladder = Ladder(rung.bitrate_kbps for rung in request.ladder)
    rungs = sorted(request.ladder, key=lambda rung: rung.bitrate_kbps)
    rung_ids = [rung.id for rung in rungs]
    for rung_id in rung_ids:
        if not 1 <= len(rung_id) <= MAX_RUNG_ID_LENGTH or rung_ids.count(rung_id) > 1:
            raise InputError(
                f"ladder: id {rung_id[:40]!r} is empty, too long or repeated; give each rung its "
                f"own id of 1 to {MAX_RUNG_ID_LENGTH} characters"
            )
    if len(request.player) > MAX_NAME_LENGTH or not request.player.isprintable():
        raise InputError(f"player: give at most {MAX_NAME_LENGTH} printable characters")
    if request.HasField("segments"):
        check_range("segments", request.segments, 1, MAX_SEGMENTS)
    weights, quality = request.qoe, None
    if weights.preset == "quality":
        if not all(rung.HasField("quality") for rung in rungs):
            raise InputError("ladder.quality: the quality preset needs it for every rung")
        quality = tuple(_check_quality("ladder.quality", rung.quality) for rung in rungs)
    # A live session keeps its own targets, so its player's need not be given.
    target_s = BUFFER_RANGE_S[1] if request.live else request.buffer_target_s
    description = StreamDescription(
        bitrates_kbps=ladder.bitrates_kbps,
        segment_s=request.segment_s,
        buffer_target_s=target_s,
        segments=request.segments if request.HasField("segments") else None,
        qoe=Qoe(
            cast(QoePreset, weights.preset[:40] or "linear"),
            weights.stall_weight if weights.HasField("stall_weight") else None,
            weights.switch_weight if weights.HasField("switch_weight") else 1.0,
        ),
        live=request.live,
        chunked=request.live and request.chunked,
        quality=quality,
    )
    return description, rung_ids


def _check_quality(field: str, quality: float) -> float:
    return check_range(field, quality, -MAX_QUALITY, MAX_QUALITY)


def check_report(
    request: pb.DecideRequest | pb.CloseSessionRequest, rung_ids: Collection[str]
) -> None:
    check_range("stall_s", request.stall_s, 0, MAX_TIME_S)
    if request.HasField("viewing"):
        check_range("viewing.startup_s", request.viewing.startup_s, 0, MAX_TIME_S)
        check_range("viewing.watched_s", request.viewing.watched_s, 0, 366 * MAX_TIME_S)
    if not request.HasField("last_download"):
        return
    download = request.last_download
    _check_rung_id("last_download.rung_id", download.rung_id, rung_ids)
    check_range("last_download.size_bytes", download.size_bytes, 0, MAX_SEGMENT_BYTES)
    check_range("last_download.download_s", download.download_s, 0, MAX_TIME_S)
    check_range("last_download.first_byte_s", download.first_byte_s, 0, download.download_s)
    check_range("last_download.ended_ago_s", download.ended_ago_s, 0, MAX_TIME_S)
    check_range("last_download.encoder_wait_s", download.encoder_wait_s, 0, download.download_s)


def check_decide(request: pb.DecideRequest, rung_ids: Collection[str]) -> None:
    check_report(request, rung_ids)
    check_range("buffer_s", request.buffer_s, 0, MAX_TIME_S)
    check_range("latency_s", request.latency_s, 0, MAX_TIME_S)
    check_range("segment_index", request.segment_index, 0, 2**31)
    for rung_id in request.allowed_rung_ids:
        _check_rung_id("allowed_rung_ids", rung_id, rung_ids)
    for segment in request.upcoming[:LOOKAHEAD_SEGMENTS]:
        for rung_id, size_bytes in segment.size_bytes.items():
            _check_rung_id("upcoming.size_bytes", rung_id, rung_ids)
            check_range("upcoming.size_bytes", size_bytes, 1, MAX_SEGMENT_BYTES)
        for rung_id, quality in segment.quality.items():
            _check_rung_id("upcoming.quality", rung_id, rung_ids)
            _check_quality("upcoming.quality", quality)


def read_ending(request: pb.CloseSessionRequest) -> str:
    """An ending that only a newer contract knows counts as a plain close."""
    if not request.ending or request.ending not in pb.Ending.values():
        return "closed"
    return pb.Ending.Name(request.ending).removeprefix("ENDING_").lower()


def _check_rung_id(field: str, rung_id: str, rung_ids: Collection[str]) -> None:
    if rung_id not in rung_ids:
        raise InputError(
            f"{field}: {rung_id[:40]!r} is not in this session's ladder; "
            "open a new session when the ladder changes"
        )


def read_link_samples(request: pb.PushLinkSamplesRequest, now_s: float) -> list[LinkSample]:
    if len(request.samples) > MAX_PUSHED_SAMPLES:
        raise InputError(f"samples: got {len(request.samples)}; send {MAX_PUSHED_SAMPLES} at most")
    samples = []
    for index, pushed in enumerate(request.samples):
        place = f"samples[{index}]"
        network = pushed.network or "unknown"
        if network not in get_args(Network):
            raise InputError(f"{place}.network: got {network[:40]!r}; give cellular, wifi or wired")
        values = {
            field.name: check_range(f"{place}.{field.name}", value, *FIELD_RANGES[field.name])
            for field, value in pushed.ListFields()
            if field.name in FIELD_RANGES
        }
        end_s = now_s - check_range(f"{place}.ended_ago_s", pushed.ended_ago_s, 0, KEEP_S)
        period_s = check_range(f"{place}.period_s", pushed.period_s, 0, 60)
        samples.append(LinkSample(end_s, period_s, "push", cast(Network, network), None, **values))  # type: ignore[arg-type]
    return samples
