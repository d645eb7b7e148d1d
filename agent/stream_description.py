"""A session's stream as it is stored: nothing that names the content or the viewer."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from offline_models.live.state import LiveState
from offline_models.live.stream import LiveStream, served_stream
from offline_models.playback.ladder import Ladder
from offline_models.playback.qoe import Qoe
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import MAX_SEGMENTS, Stream, StreamBatch

_ALIKE_TIMES = 1.5
_ALIKE_BITRATES = 2.0


class StreamDescription(BaseModel):
    model_config = ConfigDict(frozen=True)

    bitrates_kbps: tuple[float, ...]
    segment_s: float
    buffer_target_s: float
    segments: int | None
    qoe: Qoe
    live: bool
    chunked: bool = False
    quality: tuple[float, ...] | None = None  # per rung, under the quality preset
    rescue: bool = False  # the daemon watches its downloads

    def to_stream(self) -> Stream:
        stream = Stream(
            Ladder(self.bitrates_kbps),
            self.segment_s,
            self.segments or MAX_SEGMENTS,
            self.buffer_target_s,
            self.qoe,
            length_known=self.segments is not None,
            quality=None if self.quality is None else np.array([self.quality]),
            rescue=self.rescue,
        )
        return served_stream(stream, chunked=self.chunked) if self.live else stream

    def new_state(self) -> PlayerState:
        stream = self.to_stream()
        if isinstance(stream, LiveStream):
            return LiveState([stream])
        return PlayerState(StreamBatch([stream]))

    def is_like(self, other: "StreamDescription") -> bool:
        """Whether a column that was judged on one may be trusted on the other."""
        pairs = (
            (self.segment_s, other.segment_s, _ALIKE_TIMES),
            (self.buffer_target_s, other.buffer_target_s, _ALIKE_TIMES),
            (self.bitrates_kbps[0], other.bitrates_kbps[0], _ALIKE_BITRATES),
            (self.bitrates_kbps[-1], other.bitrates_kbps[-1], _ALIKE_BITRATES),
        )
        same_goal = (self.qoe, self.live, self.chunked) == (other.qoe, other.live, other.chunked)
        same_goal &= self.rescue == other.rescue
        return same_goal and all(1 / factor <= a / b <= factor for a, b, factor in pairs)
