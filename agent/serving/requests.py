"""Reading a new session's stream, and pushed link samples. Each error names field and remedy."""

import math
import threading
from typing import cast, get_args

from agent.protocol import linkwise_pb2 as pb
from agent.serving.recent_samples import KEEP_S
from agent.serving.reports import read_quality
from agent.serving.session_table import OverLimitError
from agent.settings import MAX_NAME_LENGTH
from agent.stream_description import StreamDescription
from modem_bridge.errors import InputError
from modem_bridge.sample import FIELD_RANGES, LinkSample, Network
from offline_models.playback.ladder import Ladder, check_range
from offline_models.playback.qoe import Qoe, QoePreset
from offline_models.playback.stream import BUFFER_RANGE_S, MAX_SEGMENTS

MAX_MESSAGE_BYTES = 256 * 1024
MAX_RUNG_ID_LENGTH = 128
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


def read_stream(
    request: pb.OpenSessionRequest, may_rescue: bool = True
) -> tuple[StreamDescription, list[str]]:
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
        quality = tuple(read_quality("ladder.quality", rung.quality) for rung in rungs)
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
        rescue=may_rescue and request.can_abandon and not request.live,
    )
    return description, rung_ids


def read_ending(request: pb.CloseSessionRequest) -> str:
    """An ending that only a newer contract knows counts as a plain close."""
    if not request.ending or request.ending not in pb.Ending.values():
        return "closed"
    return pb.Ending.Name(request.ending).removeprefix("ENDING_").lower()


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
