"""What the cell's users watch."""

from collections.abc import Sequence

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.cell.rate_quality import RateQuality, fit_rate_quality
from offline_models.playback.ladder import Ladder
from offline_models.playback.qoe import Qoe
from offline_models.playback.stream import Ints, Stream
from offline_models.playback.video import Video

BUFFER_TARGET_S = 30.0
# The paper's stall weight is 4 dB of PSNR. This is the like share of a ladder's range in VMAF.
CELL_QOE = Qoe("quality", stall_weight=25, switch_weight=0.5)
_PAPER_LADDER, SYNTHETIC_SEGMENT_S = Ladder((300, 750, 1200, 1850, 2850, 3200)), 2.0


def synthetic_videos(count: int, segments: int) -> list[Video]:
    """From easy to hard to encode, with scenes that differ, and quality on a scale like VMAF's."""
    rng, mbps, videos = np.random.default_rng(0), _PAPER_LADDER.bitrates_mbps, []
    for typical_mbps in np.geomspace(0.3, 0.9, count):
        scenes = rng.normal(0, 0.35, (segments // 4 + 1, 1)).repeat(4, axis=0)[:segments]
        quality = 100 * mbps / (mbps + typical_mbps * np.exp(scenes))
        sizes_bytes = mbps * SYNTHETIC_SEGMENT_S * 1e6 / 8 * np.exp(scenes / 3)
        videos.append(Video(sizes_bytes, _PAPER_LADDER, quality))
    return videos


def cell_stream(video: Video, segment_s: float, segments: int) -> Stream:
    """A short video repeats."""
    assert video.ladder and video.quality is not None
    sizes_bytes, quality = (
        np.resize(values, (segments, len(video.ladder)))
        for values in (video.sizes_bytes, video.quality)
    )
    return Stream(
        video.ladder,
        segment_s,
        segments,
        BUFFER_TARGET_S,
        CELL_QOE,
        sizes_bytes,
        first_byte_s=0,
        quality=quality,
    )


class Programme:
    """Users take the streams in turn. The streams must be equally long."""

    def __init__(self, streams: Sequence[Stream], users: int) -> None:
        self.streams = [streams[user % len(streams)] for user in range(users)]
        fits = [fit_rate_quality(*_rungs_of(stream)) for stream in streams]
        self._fits = np.array(fits)[np.arange(users) % len(streams)]  # [user, part, segment]

    def content(self, segment: Ints) -> RateQuality:
        """For each user's segment, [drop, user]."""
        chosen = self._fits[np.arange(len(self.streams)), :, segment % self._fits.shape[2]]
        return RateQuality(*np.moveaxis(chosen, -1, 0))


def _rungs_of(stream: Stream) -> tuple[Floats, Floats]:
    assert stream.sizes_bytes is not None and stream.quality is not None
    return stream.sizes_bytes * 8 / 1e6 / stream.segment_s, stream.quality
