"""Each simulated player's live video, looping, as arrays that serve all players at once."""

from collections.abc import Sequence

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Floats
from offline_models.live.video import LiveVideo
from offline_models.playback.stream import Ints


class Encoders:
    """Times are in frame lengths on each video's own clock. Arrays end in the player's axis."""

    def __init__(self, videos: Sequence[LiveVideo]) -> None:
        distinct = list(dict.fromkeys(videos))
        self.frames_per_segment = distinct[0].frames_per_segment
        if any(video.frames_per_segment != self.frames_per_segment for video in distinct):
            raise InputError("--video: the videos differ in their I-frame spacing; give one kind")
        index = np.array([distinct.index(video) for video in videos])
        counts = np.array([len(video.arrival_frames) for video in distinct])
        begins = np.array([video.arrival_frames[0] for video in distinct])
        laps = np.maximum(counts, [np.ptp(video.arrival_frames) + 1 for video in distinct])
        origins = np.cumsum(laps) - laps
        # The videos lie end to end, so that one search finds every player's newest frame.
        self._arrival = np.concatenate(
            [v.arrival_frames - b + o for v, b, o in zip(distinct, begins, origins, strict=True)]
        )
        self._videos = [(video, np.flatnonzero(index == i)) for i, video in enumerate(distinct)]
        self._first, self.frame_count = (np.cumsum(counts) - counts)[index], counts[index]
        self._begin, self._lap, self._origin = begins[index], laps[index], origins[index]

    def arrival(self, frame: Ints) -> Floats:
        lap, place = np.divmod(frame, self.frame_count)
        return self._arrival[self._first + place] - self._origin + self._begin + lap * self._lap

    def frames_before(self, time: Floats) -> Floats:
        """How many frames have arrived by then."""
        lap, in_lap = np.divmod(time - self._begin, self._lap)
        found = self._arrival.searchsorted(self._origin + in_lap + 1e-6)
        return np.minimum(found - self._first, self.frame_count) + lap * self.frame_count

    def relative_size(self, frame: Ints, rung: Ints) -> Floats:
        """A video with fewer rungs lends its top one's sizes to those above."""
        size = np.empty(frame.shape)
        for video, players in self._videos:
            count, rung_count = video.relative_size.shape
            own_rung = np.minimum(rung[players], rung_count - 1)
            size[:, players] = video.relative_size[frame[:, players] % count, own_rung]
        return size
