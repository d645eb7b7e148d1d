"""A live playback: latency, and downloads that spent part of their time waiting for the encoder."""

from collections import deque
from functools import cached_property

import numpy as np

from agent.serving import cleaning
from agent.serving.outcomes import Timing
from agent.serving.reports import Download, Question, Report
from agent.serving.session import Session
from offline_models.live.state import LiveState
from offline_models.live.stream import MAX_FIRST_BYTE_SHARE, playback_rate

# Times here are in segments. A download that the encoder paced lasts about one, on any link.
_ABOUT_ONE, _LONGEST_PACED, _AT_THE_EDGE = (0.75, 1.25), 1.15, 0.3
# It only shows that the link is at least this fast. The estimate climbs until a rung tests it.
_PROBE_GROWTH, _PROBE_LEADS = 1.15, (1.3, 8.0)
# One slow download may be a late encoder, so it only lowers the estimate. A second is believed.
_LONGEST_IN_DOUBT, _DOUBT_GROWTH, _DOUBT_LEADS = 1.6, 0.7, (1.0, 4.0)
_SHORTEST_MEASURED = 0.005
_MOST_CHARGED = 8  # more latency than this is the viewer's own pause or seek


class LiveSession(Session):
    state: LiveState
    _knows_latency = _paced = False

    def steer(self, level: int) -> tuple[float, float]:
        """Takes up a target buffer. Returns it, and the playback rate that leads there."""
        self.state.last_level = np.array([level])
        slow_s, target_s, fast_s = self.state.levels_s[0, level]
        return float(target_s), float(playback_rate(self.state.buffer_s, slow_s, fast_s)[0])

    def _take_speed(self, playback_rate: float | None) -> None:
        """Here the speed is the daemon's own advice, and always near 1."""

    def _take_buffer(self, report: Report, question: Question) -> float:
        self._knows_latency = question.latency_s is not None
        buffer_s, download_s = (
            question.buffer_s,
            report.download.download_s if report.download else 0,
        )
        if question.latency_s is None:  # taken to fetch each segment as soon as it can
            latency_s = buffer_s + download_s * (not self.state.chunked[0])
        else:
            latency_s = max(question.latency_s, buffer_s)
        self.state.buffer_s = np.array([buffer_s])
        self.state.latency_s = np.array([latency_s])
        self.state.stall_s = np.array([report.stall_s])
        return 0.0

    def _timing(self, download: Download) -> Timing:
        state, segment_s = self.state, self.stream.segment_s
        first_byte_s, transfer_s, _ = super()._timing(download)
        # A server may hold a request until the segment exists.
        usual_s = state.recent(state.first_byte_history_s, 8).min() if state.downloads else np.inf
        first_byte_s = min(first_byte_s, 2 * usual_s + 0.005, MAX_FIRST_BYTE_SHARE * segment_s)
        sending_s = transfer_s - (download.encoder_wait_s or 0)
        if download.encoder_wait_s is not None and sending_s > _SHORTEST_MEASURED * transfer_s:
            return Timing(first_byte_s, sending_s, None)
        followed_paced, self._paced = self._paced, self._was_paced(transfer_s / segment_s)
        if self._paced or download.encoder_wait_s is not None:
            growth, leads = _PROBE_GROWTH, _PROBE_LEADS
        elif followed_paced and transfer_s < _LONGEST_IN_DOUBT * segment_s:
            growth, leads = _DOUBT_GROWTH, _DOUBT_LEADS
        else:
            return Timing(first_byte_s, transfer_s, None)
        least_mbps = download.size_bytes * 8 / 1e6 / transfer_s
        hoped_mbps = state.rate_history_mbps[0, -1] * growth * bool(state.downloads)
        lead = float(np.clip(hoped_mbps / least_mbps, *leads))
        return Timing(first_byte_s, transfer_s / lead, cleaning.ENCODER_PACED)

    @cached_property
    def _looked_chunked(self) -> deque[bool]:
        return deque(maxlen=5)

    def _was_paced(self, transfer: float) -> bool:
        """A stream counts as chunked, whatever its player said, while most downloads look it."""
        state = self.state
        backlog = float(state.latency_s[0] - state.buffer_s[0]) / self.stream.segment_s
        backlog *= self._knows_latency
        # If the segment was complete when asked for, the live edge moved on during its download.
        lasted_one = _ABOUT_ONE[0] < transfer < _ABOUT_ONE[1]
        self._looked_chunked.append(lasted_one and backlog < 0.75 * transfer)
        state.chunked[0] = self.description.chunked or sum(self._looked_chunked) >= 3
        at_the_edge = self._knows_latency and backlog < _AT_THE_EDGE
        longest = _LONGEST_IN_DOUBT if at_the_edge else _LONGEST_PACED
        return bool(state.chunked[0]) and backlog < 1 and transfer < longest

    def _qoe(self, rung: int, stall_s: float, duration_s: float) -> float:
        charged_s = np.minimum(self.state.latency_s, _MOST_CHARGED * self.stream.segment_s)
        return super()._qoe(rung, stall_s, duration_s) - float(
            self.state.latency_cost(charged_s)[0]
        )
