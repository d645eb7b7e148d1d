"""One playback: a player's reports turned into the state that policies read."""

import math
import threading
from typing import NamedTuple

import numpy as np

from agent.protocol import linkwise_pb2 as pb
from agent.serving import cleaning
from agent.serving.recent_samples import RecentSamples
from agent.sleep import SleepWatch
from agent.stream_description import StreamDescription
from agent.trial.arms import Arm
from offline_models.playback.link_summary import summarise_link
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.state import Downloads
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS


class Outcome(NamedTuple):
    """A reported download, cleaned and placed on the daemon's clock."""

    rung: int
    ignored: str | None
    stall_s: float
    qoe: float | None  # None for start-up and for what is not a new segment
    start_s: float  # of the transfer, after the first byte
    end_s: float


class Timing(NamedTuple):
    first_byte_s: float
    transfer_s: float
    guessed_because: str | None  # set if these are no measurement


class Session:
    """Not thread-safe: hold `lock`."""

    def __init__(
        self,
        session_id: str,
        description: StreamDescription,
        rung_ids: list[str],
        arm: Arm,
        now_s: float,
    ) -> None:
        self.session_id = session_id
        self.description, self.arm = description, arm
        self.viewing, self.stall_s = pb.Viewing(), 0.0
        self.rung_ids = rung_ids
        self.rung_of = {rung_id: rung for rung, rung_id in enumerate(rung_ids)}
        self.state = description.new_state()
        self.stream = self.state.streams.streams[0]
        self.lock = threading.Lock()
        self.decisions = 0
        self.sizes_known = False
        self.last_used_s = now_s
        self._segments_fetched = 0
        self._next_segment: int | None = 0
        self._unreported_stall_s = 0.0
        self._request_number = 0
        self._sleep = SleepWatch()
        self._previous_download: pb.Download | None = None
        self._reported_at_s = self._download_ended_s = -math.inf

    def take_report(
        self, request: pb.DecideRequest | pb.CloseSessionRequest, now_s: float, link: RecentSamples
    ) -> Outcome | None:
        """Bring the state up to date. Returns the download's outcome, if there was one."""
        self.last_used_s = now_s
        has_download = request.HasField("last_download")
        if isinstance(request, pb.DecideRequest):
            repeated, excess_s = self._is_repeat(request, now_s), self._take_buffer(request)
        else:
            repeated, excess_s = False, 0.0
        if not repeated:
            self._unreported_stall_s += request.stall_s
            self.stall_s += request.stall_s
        if request.HasField("viewing"):
            self.viewing.MergeFrom(request.viewing)
        outcome = None
        if has_download:
            outcome = self._take_download(request.last_download, repeated, now_s, link)
        self.state.idle_s = np.array([min(now_s - self._download_ended_s + excess_s, 60)])
        if isinstance(request, pb.DecideRequest):
            self._look_ahead(request, repeated)
        return outcome

    def _take_buffer(self, request: pb.DecideRequest) -> float:
        """Returns how long the player will wait for room. It then fetches with a full buffer."""
        excess_s = max(request.buffer_s - self.stream.buffer_target_s, 0)
        self.state.buffer_s = np.array([request.buffer_s - excess_s])
        return excess_s

    def _timing(self, download: pb.Download) -> Timing:
        first_byte_s = cleaning.usable_first_byte_s(download)
        return Timing(first_byte_s, download.download_s - first_byte_s, None)

    def _is_repeat(self, request: pb.DecideRequest, now_s: float) -> bool:
        previous_number, self._request_number = self._request_number, request.request_number
        if request.request_number:
            return request.request_number == previous_number
        previous = self._previous_download
        since_s = now_s - self._reported_at_s
        return previous is not None and cleaning.is_repeat(request.last_download, previous, since_s)

    def _take_download(
        self, download: pb.Download, repeated: bool, now_s: float, link: RecentSamples
    ) -> Outcome:
        rung = self.rung_of[download.rung_id]
        nominal_bytes = self.state.streams.nominal_mbit.item(rung) * 1e6 / 8
        ignored = cleaning.DUPLICATE if repeated else cleaning.why_ignored(download, nominal_bytes)
        if self._sleep.has_slept():  # the player's clock may have run on
            ignored = ignored or cleaning.SLEPT
        end_s = now_s - download.ended_ago_s
        if ignored in (cleaning.DUPLICATE, cleaning.INIT_SEGMENT):
            return Outcome(rung, ignored, 0.0, None, end_s, end_s)

        self._previous_download, self._reported_at_s = download, now_s
        stall_s, self._unreported_stall_s = self._unreported_stall_s, 0.0
        qoe = self._qoe(rung, stall_s) if self._segments_fetched else None
        self._segments_fetched += 1
        if self._next_segment is not None:
            self._next_segment += 1
        if ignored:
            self.state.note_rung(rung)
            return Outcome(rung, ignored, stall_s, qoe, end_s, end_s)

        first_byte_s, transfer_s, guessed_because = self._timing(download)
        size_mbit = download.size_bytes * 8 / 1e6
        summary = summarise_link(link, 1, end_s - transfer_s, end_s, now_s, size_mbit / transfer_s)
        self.state.record(
            Downloads(rung, size_mbit, first_byte_s + transfer_s, first_byte_s, summary)
        )
        self._download_ended_s = end_s
        return Outcome(rung, guessed_because, stall_s, qoe, end_s - transfer_s, end_s)

    def _qoe(self, rung: int, stall_s: float) -> float:
        stream = self.stream
        utility, previous = self.state.utility.item(rung), self.state.last_utility.item()
        weights = stream.stall_weight, stream.qoe.switch_weight
        return float(segment_qoe(utility, previous, stall_s, *weights))

    def _look_ahead(self, request: pb.DecideRequest, repeated: bool) -> None:
        state = self.state
        if request.HasField("segment_index"):
            self._next_segment = request.segment_index
        elif request.seeked and not repeated:
            self._next_segment = None
        segments, position = self.description.segments, self._next_segment
        # A player that asks past the stated end was wrong about the length.
        known = segments is not None and position is not None and position < segments
        state.segments_left = np.array([(segments or 0) - (position or 0) if known else math.inf])

        state.allowed = state.streams.exists
        if request.allowed_rung_ids:
            allowed_ids = set(request.allowed_rung_ids)
            state.allowed = np.array([[rung_id in allowed_ids for rung_id in self.rung_ids]])
        if self.sizes_known:
            state.upcoming_mbit[:] = state.streams.nominal_mbit[:, None]
        upcoming = request.upcoming[:LOOKAHEAD_SEGMENTS]
        self.sizes_known = any(segment.size_bytes for segment in upcoming)
        if self.description.quality:
            given = request.upcoming[0].quality if request.upcoming else {}
            means = zip(self.rung_ids, self.description.quality, strict=True)
            state.utility = np.array([[given.get(rung_id, mean) for rung_id, mean in means]])
        for ahead, segment in enumerate(upcoming):
            for rung_id, size_bytes in segment.size_bytes.items():
                state.upcoming_mbit[0, ahead, self.rung_of[rung_id]] = size_bytes * 8 / 1e6
