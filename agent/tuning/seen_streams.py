"""A kind of stream as the device really met it: sizes, lengths, speeds and delays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.store.records import OutcomeRow
from agent.stream_description import StreamDescription
from agent.tuning.stream_kinds import StreamKind
from offline_models.live.stream import MAX_FIRST_BYTE_SHARE, LiveStream
from offline_models.live.video import synthetic_video
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Stream, Transport
from offline_models.training.scenarios import EPISODE_SEGMENTS

_VARIANTS = 4
_LIVE_FRAMES_PER_SEGMENT = 5  # players report no frames, and few are cheap to simulate
_MAX_VIDEO_SEGMENTS = 2000  # the state cannot tell longer videos apart


def seen_streams(
    kind: StreamKind, segments: Sequence[tuple[OutcomeRow, StreamDescription]], queue_kb: float
) -> list[Stream]:
    """A kind that has none of `segments` borrows their deviations in size, and their delay."""
    own = [row for row, description in segments if description in kind.downloads]
    deviation = np.array(
        [
            row.size_bytes * 8 / 1000 / row.bitrate_kbps / (row.duration_s or stream.segment_s)
            for row, stream in segments
            if not own or stream in kind.downloads
        ]
        or [1.0]
    )
    rows = own or [row for row, _ in segments]
    first_byte_s = min(float(np.median([row.first_byte_s or 0 for row in rows] or 0)), 60)
    common = [description.to_stream() for description, _ in kind.downloads.most_common(_VARIANTS)]
    if isinstance(live := common[0], LiveStream):
        sizes = np.resize(deviation, max(len(rows), EPISODE_SEGMENTS))
        video = synthetic_video(np.random.default_rng(0), sizes, _LIVE_FRAMES_PER_SEGMENT)
        first_byte_s = min(first_byte_s, MAX_FIRST_BYTE_SHARE * live.segment_s)
        return [replace(live, video=video, first_byte_s=first_byte_s)]

    speeds = sorted(row.playback_rate or 1.0 for row in own) or [1.0]
    streams = []
    for variant in range(_VARIANTS):
        stream = common[variant % len(common)]
        count = min(max(stream.segments, EPISODE_SEGMENTS), _MAX_VIDEO_SEGMENTS)
        run = np.arange(count) + variant * len(rows) // _VARIANTS
        lengths_s = np.array(
            [row.duration_s or stream.segment_s for row in own] or [stream.segment_s]
        )
        lengths_s = lengths_s.take(run, mode="wrap")
        bytes_per_mbps = deviation.take(run, mode="wrap") * lengths_s * 1e6 / 8
        streams.append(
            replace(
                stream,
                segments=count,
                sizes_bytes=np.outer(bytes_per_mbps, stream.ladder.bitrates_mbps),
                first_byte_s=first_byte_s,
                sizes_known_ahead=LOOKAHEAD_SEGMENTS if rows and rows[-1].sizes_known else 0,
                playback_rate=speeds[(2 * variant + 1) * len(speeds) // (2 * _VARIANTS)],
                durations_s=None if (lengths_s == stream.segment_s).all() else lengths_s,
                transport=Transport(queue_kb),
            )
        )
    return streams
