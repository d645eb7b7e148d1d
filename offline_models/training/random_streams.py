"""Streams of every kind, so that one model learns any ladder, segment length and buffer."""

import math
from collections.abc import Callable

import numpy as np

from offline_models.live.stream import MAX_FIRST_BYTE_SHARE, served_stream
from offline_models.live.video import synthetic_video
from offline_models.playback.ladder import MAX_BITRATE_KBPS, MIN_BITRATE_KBPS, Ladder
from offline_models.playback.qoe import Qoe, QoePreset
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Stream

# From a generator, the link's mean rate in Mbit/s, and the fewest segments.
DrawStream = Callable[[np.random.Generator, float, int], Stream]

# Repeats make common values more likely.
_RUNG_COUNTS = (2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 6, 7, 8, 9, 9, 12, 16)
_SEGMENT_LENGTHS_S = (1.0, 1.0, 2.0, 2.0, 2.0, 3.0, 4.0, 4.0, 4.0, 6.0, 8.0, 10.0)
_PRESETS: tuple[QoePreset, ...] = ("linear",) * 5 + ("log", "log", "log", "hd", "vr")
_SIZES_KNOWN_AHEAD = (0, 0, 1, LOOKAHEAD_SEGMENTS, LOOKAHEAD_SEGMENTS)
_LONG_VIDEO_SEGMENTS = 2000
_TIGHT_BUFFER_SHARE = 0.1
_LIVE_SEGMENT_LENGTHS_S = (0.5, 1.0, 1.0, 2.0, 2.0, 2.0, 3.0, 4.0, 4.0, 6.0)
_LIVE_VIDEOS, _LIVE_VIDEO_SEGMENTS = 8, 300


def log_uniform(rng: np.random.Generator, lowest: float, highest: float) -> float:
    return math.exp(rng.uniform(math.log(lowest), math.log(highest)))


def random_stream(rng: np.random.Generator, link_mbps: float, min_segments: int) -> Stream:
    """A stream whose ladder makes a link of about `link_mbps` worth deciding over."""
    ladder = _random_ladder(rng, link_mbps)
    segment_s = _SEGMENT_LENGTHS_S[rng.integers(len(_SEGMENT_LENGTHS_S))]
    buffer_target_s = log_uniform(rng, 6, 600 if rng.random() < 0.3 else 70)
    if rng.random() < _TIGHT_BUFFER_SHARE:
        buffer_target_s = max(4.0, segment_s * rng.uniform(0.6, 2.5))
    length_known = rng.random() < 0.65
    ends_in_sight = length_known and rng.random() < 0.6
    segments = min_segments if ends_in_sight else int(log_uniform(rng, 80, _LONG_VIDEO_SEGMENTS))
    segments = max(segments, min_segments)
    sizes_bytes = None
    if rng.random() < 0.65:
        spread = rng.uniform(0.03, 0.35)
        scenes = rng.normal(size=(segments + 1, 1))
        noise = (scenes[1:] + scenes[:-1]) * 0.67 + rng.normal(0, 0.3, (1, len(ladder)))
        sizes_bytes = (
            ladder.bitrates_mbps * segment_s * 1e6 / 8 * np.exp(spread * noise - spread**2 / 2)
        )
    return Stream(
        ladder,
        segment_s,
        segments,
        buffer_target_s,
        _random_qoe(rng, ladder),
        sizes_bytes,
        first_byte_s=0.08 if rng.random() < 0.4 else log_uniform(rng, 0.005, 0.4),
        length_known=length_known,
        sizes_known_ahead=_SIZES_KNOWN_AHEAD[rng.integers(len(_SIZES_KNOWN_AHEAD))],
    )


def random_live_streams(video_rng: np.random.Generator, frames_per_segment: int) -> DrawStream:
    """Draws streams as real players open them, over a few synthetic videos."""
    spreads = np.linspace(0.02, 0.3, _LIVE_VIDEOS)[:, None]
    sizes = video_rng.lognormal(-(spreads**2) / 2, spreads, (_LIVE_VIDEOS, _LIVE_VIDEO_SEGMENTS))
    videos = [synthetic_video(video_rng, own, frames_per_segment) for own in sizes]

    def draw(rng: np.random.Generator, link_mbps: float, _: int) -> Stream:
        ladder = _random_ladder(rng, link_mbps)
        segment_s = _LIVE_SEGMENT_LENGTHS_S[rng.integers(len(_LIVE_SEGMENT_LENGTHS_S))]
        first_byte_s = log_uniform(rng, 0.005, min(0.4, MAX_FIRST_BYTE_SHARE * segment_s))
        return served_stream(
            Stream(ladder, segment_s, qoe=_random_qoe(rng, ladder), first_byte_s=first_byte_s),
            chunked=rng.random() < 0.35,
            video=videos[rng.integers(len(videos))],
            upstream_delay_s=max(0.0, rng.uniform(-0.5, 1.5)) * segment_s,
        )

    return draw


def _random_ladder(rng: np.random.Generator, link_mbps: float) -> Ladder:
    rung_count = _RUNG_COUNTS[rng.integers(len(_RUNG_COUNTS))]
    widest = 10_000 if rung_count > 8 and rng.random() < 0.25 else min(80, 25 ** (rung_count - 1))
    span = log_uniform(rng, min(8, 1.6 ** (rung_count - 1)), widest)
    places = np.concatenate([[0], np.cumsum(rng.uniform(0.5, 1.5, rung_count - 1))])
    relative = span ** (places / places[-1])
    link_over_lowest = log_uniform(rng, max(1.5, span / 30), span * 2.5)
    bitrates_kbps = relative * link_mbps * 1000 / link_over_lowest
    return Ladder(bitrates_kbps.clip(MIN_BITRATE_KBPS, MAX_BITRATE_KBPS).tolist())


def _random_qoe(rng: np.random.Generator, ladder: Ladder) -> Qoe:
    preset = Qoe(_PRESETS[rng.integers(len(_PRESETS))])
    if rng.random() < 0.7:
        return preset
    stall_weight = preset.stall_weight_for(ladder) * log_uniform(rng, 0.15, 5)
    return Qoe(preset.preset, stall_weight, max(0.0, rng.uniform(-0.3, 3)))
