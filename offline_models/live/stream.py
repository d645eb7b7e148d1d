"""A live stream, with the rules that its player follows and the weights that score it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.live.video import Broadcast, LiveVideo
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import MAX_SEGMENTS, Stream

LEVEL_COUNT = 2  # target buffers; an action is rung x LEVEL_COUNT + level
SAFE_LEVEL = 1
SLOW_RATE, FAST_RATE = 0.95, 1.05
MAX_FIRST_BYTE_SHARE = 0.2  # of a segment; any longer is taken as a wait for the encoder
CHEAP_LATENCY_S = 1.0  # up to here, latency costs the first of the two weights

_PUBLISHED_FRAME_S = 0.04  # published latency weights are charged for each such frame
# A served stream's cost for one segment length of latency, as a share of the top rung's utility
# over the lowest's. It is the paper's at the paper's ladder.
_SERVED_LATENCY_SHARE = 0.185
_SERVED_LEVELS_IN_SEGMENTS = ((0.25, 0.5, 0.75), (1.0, 1.5, 2.0))


class Level(NamedTuple):
    """A target buffer, between the buffers at which playback slows down and speeds up."""

    slow_below_s: float
    target_s: float
    fast_above_s: float


@dataclass(frozen=True, eq=False, kw_only=True)
class LiveStream(Stream):
    """A segment's QoE is the on-demand one, less its mean latency's cost and that of any skip."""

    levels: tuple[Level, ...]
    latency_weights: tuple[float, float]
    chunked: bool = True  # frames are delivered as they are encoded, not as whole segments
    # The daemon sets the playback rate once a segment, and a stall ends with the first new video.
    # Otherwise the player sets its rate at every frame, and waits for its target after a stall.
    served: bool = False
    skip_above_s: float = np.inf  # of latency
    skip_weight: float = 0.0
    upstream_delay_s: float = 0.0  # latency that no choice can remove
    video: LiveVideo | None = None  # only the simulator needs one


def playback_rate(buffer_s: Floats, slow_below_s: Floats, fast_above_s: Floats) -> Floats:
    faster = (buffer_s > fast_above_s) * (FAST_RATE - 1)
    return np.where(buffer_s < slow_below_s, SLOW_RATE, 1 + faster)


def _published(
    broadcast: Broadcast,
    levels: tuple[Level, ...],
    stall_weight: float,
    latency_weights: tuple[float, float],
    skip: tuple[float, float],
) -> LiveStream:
    """Published scores count bitrate x time. Ours are per segment, so weights are divided."""
    segment_s, (skip_above_s, skip_weight) = broadcast.segment_s, skip
    return LiveStream(
        broadcast.ladder,
        segment_s,
        MAX_SEGMENTS,
        max(levels[-1].fast_above_s, 1),
        Qoe("linear", stall_weight / segment_s, 0.02 / segment_s),
        first_byte_s=0,
        levels=levels,
        latency_weights=(
            latency_weights[0] / _PUBLISHED_FRAME_S,
            latency_weights[1] / _PUBLISHED_FRAME_S,
        ),
        skip_above_s=skip_above_s,
        skip_weight=skip_weight / segment_s,
        video=broadcast.video,
    )


def _challenge(broadcast: Broadcast) -> LiveStream:
    levels = Level(0.3, 0.5, 1.0), Level(0.5, 1.0, 2.0)
    return _published(broadcast, levels, 1.85, (0.005, 0.01), skip=(4, 0.5))


def _paper(broadcast: Broadcast) -> LiveStream:
    levels = Level(1, 2, 3), Level(1.5, 3, 4)
    return _published(broadcast, levels, 1.5, (0.005, 0.005), skip=(7, 0))


PRESETS: dict[str, Callable[[Broadcast], LiveStream]] = {"challenge": _challenge, "paper": _paper}


def served_stream(
    stream: Stream, *, chunked: bool, video: LiveVideo | None = None, upstream_delay_s: float = 0
) -> LiveStream:
    """A real player's stream. A whole segment arrives at once, so its levels are one higher."""
    segment_s = stream.segment_s
    levels = tuple(
        Level(*((segments + (not chunked)) * segment_s for segments in level))
        for level in _SERVED_LEVELS_IN_SEGMENTS
    )
    weight = _SERVED_LATENCY_SHARE * (float(np.ptp(stream.utilities)) or 1.0) / segment_s
    return LiveStream(
        stream.ladder,
        segment_s,
        MAX_SEGMENTS,
        max(levels[-1].fast_above_s, 1),
        stream.qoe,
        first_byte_s=stream.first_byte_s,
        quality=stream.quality,
        levels=levels,
        latency_weights=(weight, weight),
        chunked=chunked,
        served=True,
        upstream_delay_s=upstream_delay_s,
        video=video,
    )
