"""The watchdogs that hls.js and dash.js have of their own, at their default settings.

They are baselines for the simulator. Both go by the download's mean rate so far.
"""

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.policy import best_allowed
from offline_models.playback.stream import Bools, Ints
from offline_models.rescue.progress import Progress, Segment


def _highest_below(progress: Progress, fits: Bools) -> Ints:
    """Among the rungs below the download's, the highest that fits, or else the lowest."""
    rungs, allowed = np.arange(fits.shape[1], dtype=float), progress.segment.allowed
    return best_allowed(np.where(fits, rungs, -rungs), allowed & (rungs < progress.rung[:, None]))


class HlsJsRule:
    """From half a segment's length on, it gives up a download that would outlast the buffer."""

    check_every_s = 0.25
    _LONGEST_SEGMENTS = 10

    def first_check_s(
        self, segment: Segment, size_mbit: Floats, buffer_s: Floats, wait_s: Floats
    ) -> Floats:
        return np.maximum(segment.first_byte_s, segment.length_s / 2)

    def choose(self, progress: Progress) -> Ints:
        segment = progress.segment
        rate_mbps = np.where(progress.received_mbit > 0, progress.mean_mbps, segment.expected_mbps)
        keep_s = (progress.size_mbit - progress.received_mbit) / rate_mbps
        anew_s = segment.first_byte_s[:, None] + segment.sizes_mbit / rate_mbps[:, None]
        lower = _highest_below(progress, anew_s < progress.buffer_s[:, None])
        lower_s = anew_s[np.arange(len(lower)), lower]
        helps = (lower_s < keep_s) & (lower_s <= self._LONGEST_SEGMENTS * segment.length_s)
        return np.where((keep_s > progress.buffer_s) & helps, lower, progress.rung)


class DashJsRule:
    """It gives up a download that would take 1.8 segments, if a rung that fits is smaller."""

    check_every_s = 0.25
    _GRACE_S, _SLOW_SEGMENTS, _SAFE_BUFFER_S = 0.5, 1.8, 18.0

    def first_check_s(
        self, segment: Segment, size_mbit: Floats, buffer_s: Floats, wait_s: Floats
    ) -> Floats:
        return wait_s + self._GRACE_S

    def choose(self, progress: Progress) -> Ints:
        segment = progress.segment
        per_segment_mbit = progress.mean_mbps * segment.length_s
        lower = _highest_below(progress, segment.sizes_mbit <= per_segment_mbit[:, None])
        lower_mbit = segment.sizes_mbit[np.arange(len(lower)), lower]
        is_slow = progress.size_mbit >= self._SLOW_SEGMENTS * per_segment_mbit
        helps = progress.size_mbit - progress.received_mbit > lower_mbit
        applies = (progress.received_mbit > 0) & (progress.buffer_s <= self._SAFE_BUFFER_S)
        return np.where(applies & is_slow & helps, lower, progress.rung)
