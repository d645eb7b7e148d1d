"""One playback: a player's reports turned into the state that policies read."""

import math
import threading

import numpy as np

from agent.protocol import linkwise_pb2 as pb
from agent.serving import cleaning
from agent.serving.outcomes import Outcome, Timing, as_measured, no_segment, place_abandoned
from agent.serving.recent_samples import RecentSamples
from agent.serving.reports import (
    MBIT_PER_BYTE,
    Check,
    Download,
    Question,
    Report,
    Viewing,
    read_report,
)
from agent.serving.watchdog import Watchdog, rung_mask
from agent.sleep import SleepWatch
from agent.stream_description import StreamDescription
from agent.trial.arms import Arm
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.state import TYPICAL_FIRST_BYTE_S, GivenUp
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS
from offline_models.rescue.watch import Verdict

_MAX_IDLE_S = 60.0
# A download that brought next to nothing counts as this share of the lowest bitrate. Any slower,
# every rung's inputs would reach their limit, and a model could no longer tell them apart.
_DEAD_LINK_SHARE = 0.2


class Session:
    """Not thread-safe: hold `lock`.

    Players speak in seconds of video. The state is by the wall clock, so speed is divided out here.
    """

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
        self.viewing, self.stall_s = Viewing(), 0.0
        self.rung_ids = rung_ids
        self.rung_of = {rung_id: rung for rung, rung_id in enumerate(rung_ids)}
        self.state = description.new_state()
        self.stream = self.state.streams.streams[0]
        self.watchdog = Watchdog(self.state)
        self.lock = threading.Lock()
        self.decisions = 0
        self.sizes_known = False
        self.playback_rate = 1.0
        self.last_used_s = now_s
        self._segments_fetched = 0
        self._next_segment: int | None = 0
        self._next_duration_s = description.segment_s
        self._upcoming_is_nominal = True
        self._is_replacing = False  # the state holds a given-up download of the awaited segment
        self._unreported_stall_s = 0.0
        self._request_number = 0
        self._sleep = SleepWatch()
        self._previous_download: Download | None = None
        self._reported_at_s = self._download_ended_s = -math.inf

    def update(self, report: Report, now_s: float, link: RecentSamples) -> list[Outcome]:
        """Brings the state up to date. Returns the reported downloads, oldest first."""
        self.last_used_s, question = now_s, report.question
        repeated, wait_s = False, 0.0
        if question:
            repeated = self._is_repeat(report, question.request_number, now_s)
            self._take_speed(question.playback_rate)
            wait_s = self._take_buffer(report, question)
        if not repeated:
            self._unreported_stall_s += report.stall_s
            self.stall_s += report.stall_s
        if viewing := report.viewing:
            self.viewing = Viewing(
                self.viewing.startup_s if viewing.startup_s is None else viewing.startup_s,
                self.viewing.watched_s if viewing.watched_s is None else viewing.watched_s,
                viewing.missed_decisions or self.viewing.missed_decisions,
            )
        outcomes = self._take_downloads(report, repeated, now_s, link)
        self.state.idle_s[0] = min(now_s - self._download_ended_s + wait_s, _MAX_IDLE_S)
        if question:
            self._take_position(question, repeated)
            self._take_upcoming(question)
        return outcomes

    def check(self, check: Check, now_s: float, link: RecentSamples) -> Verdict:
        """The state stays as it was at the decision, as it does in the simulator."""
        self.last_used_s, self.playback_rate = now_s, check.playback_rate or self.playback_rate
        return self.watchdog.check(check, self.playback_rate, link, now_s)

    def take_report(
        self, request: pb.DecideRequest | pb.CloseSessionRequest, now_s: float, link: RecentSamples
    ) -> Outcome | None:
        """`update` for a caller that holds the message. Returns the newest download, if any."""
        outcomes = self.update(read_report(request, self.rung_of), now_s, link)
        return outcomes[-1] if outcomes else None

    def _is_repeat(self, report: Report, request_number: int, now_s: float) -> bool:
        previous_number, self._request_number = self._request_number, request_number
        if request_number:
            return request_number == previous_number
        newest = report.download or (report.abandoned[-1] if report.abandoned else None)
        if newest is None or self._previous_download is None:
            return False
        return cleaning.is_repeat(newest, self._previous_download, now_s - self._reported_at_s)

    def _take_speed(self, playback_rate: float | None) -> None:
        self.playback_rate = playback_rate or self.playback_rate
        if self.playback_rate != self.state.streams.playback_rate.item():
            self.state.set_playback_rate(self.playback_rate)
            self._upcoming_is_nominal = False

    def _take_buffer(self, report: Report, question: Question) -> float:
        """Returns how long the player will wait for room. It then fetches with a full buffer."""
        excess_s = max(question.buffer_s - self.stream.buffer_target_s, 0)
        self.state.buffer_s[0] = (question.buffer_s - excess_s) / self.playback_rate
        return excess_s / self.playback_rate

    def _take_downloads(
        self, report: Report, repeated: bool, now_s: float, link: RecentSamples
    ) -> list[Outcome]:
        download = report.download
        if not (download or report.abandoned):
            return []
        slept = cleaning.SLEPT if self._sleep.has_slept() else None  # the player's clock ran on
        if repeated:
            return [no_segment(download, cleaning.DUPLICATE, now_s)] if download else []
        usual_s = self._usual_first_byte_s()
        earlier, later = place_abandoned(report, slept, now_s, usual_s, self.watchdog)
        outcomes = alone = earlier + later
        ignored = None
        if download:
            duration_s = download.duration_s or self._next_duration_s
            nominal_bytes = self.description.bitrates_kbps[download.rung] * 1000 / 8 * duration_s
            ignored = cleaning.why_ignored(download, nominal_bytes) or slept
            if ignored == cleaning.INIT_SEGMENT:
                outcome = no_segment(download, ignored, now_s)
            else:
                outcome = self._take_segment(download, duration_s, ignored, earlier, now_s, link)
                alone = alone if ignored else later
            outcomes = [*earlier, outcome, *later]
        if ignored != cleaning.INIT_SEGMENT:
            self._previous_download, self._reported_at_s = download or report.abandoned[-1], now_s
        for outcome in alone:
            self._take_abandoned(outcome, now_s, link)
        return outcomes

    def _usual_first_byte_s(self) -> float:
        state = self.state
        return state.first_byte_history_s.item(0, -1) if state.downloads else TYPICAL_FIRST_BYTE_S

    def _take_abandoned(self, outcome: Outcome, now_s: float, link: RecentSamples) -> None:
        """A given-up download that nothing has replaced yet."""
        download = outcome.download
        if not outcome.ignored:
            transfer_s = outcome.end_s - outcome.start_s
            timing = Timing(download.download_s - transfer_s, transfer_s, None)
            measured = as_measured(download, timing, outcome.end_s, now_s, link)
            least_mbit = _DEAD_LINK_SHARE * self.state.streams.bitrate_mbps.item(0) * transfer_s
            size_mbit = max(download.size_bytes * MBIT_PER_BYTE, least_mbit)
            self.state.record_abandoned(measured._replace(size_mbit=size_mbit))
            self._download_ended_s, self._is_replacing = outcome.end_s, True

    def _take_segment(
        self,
        download: Download,
        duration_s: float,
        ignored: str | None,
        replaced: list[Outcome],
        now_s: float,
        link: RecentSamples,
    ) -> Outcome:
        stall_s, self._unreported_stall_s = self._unreported_stall_s, 0.0
        qoe = self._qoe(download.rung, stall_s, duration_s) if self._segments_fetched else None
        self._segments_fetched += 1
        if self._next_segment is not None:
            self._next_segment += 1
        end_s, given_up = now_s - download.ended_ago_s, self._given_up(download, replaced)
        self.watchdog.segment_arrived()
        self._is_replacing = False
        if ignored:
            self.state.note_rung(download.rung)
            return Outcome(download, ignored, end_s, end_s, stall_s, qoe, duration_s)
        timing = self._timing(download)
        self.state.record(as_measured(download, timing, end_s, now_s, link), given_up)
        self._download_ended_s, start_s = end_s, end_s - timing.transfer_s
        return Outcome(download, timing.guessed_because, start_s, end_s, stall_s, qoe, duration_s)

    def _given_up(self, download: Download, replaced: list[Outcome]) -> GivenUp | None:
        measured = [outcome.download for outcome in replaced if not outcome.ignored]
        if not (measured or self._is_replacing):
            return None
        given_up = GivenUp(
            len(measured) or 1,
            sum(each.size_bytes for each in measured) * MBIT_PER_BYTE,
            sum(each.download_s for each in measured),
        )
        # The wait for the first byte shows the queue's depth, if the link's rate is known too.
        advice = self.watchdog.followed_advice
        if advice is None or download.first_byte_s is None:
            return given_up
        return given_up._replace(
            rate_mbps=advice.rate_mbps, outstanding_mbit=advice.outstanding_mbit
        )

    def _timing(self, download: Download) -> Timing:
        first_byte_s = cleaning.usable_first_byte_s(download)
        return Timing(first_byte_s, download.download_s - first_byte_s, None)

    def _qoe(self, rung: int, stall_s: float, duration_s: float) -> float:
        utility, previous = self.state.utility.item(rung), self.state.last_utility.item()
        length_share = duration_s / self.description.segment_s
        return segment_qoe(
            utility,
            previous,
            stall_s,
            self.state.streams.stall_weight.item(),
            self.stream.qoe.switch_weight,
            length_share,
        )

    def _take_position(self, question: Question, repeated: bool) -> None:
        if question.segment_index is not None:
            self._next_segment = question.segment_index
        elif question.seeked and not repeated:
            self._next_segment = None
        segments, position = self.description.segments, self._next_segment
        # A player that asks past the stated end was wrong about the length.
        if segments is None or position is None or position >= segments:
            self.state.segments_left[0] = math.inf
        else:
            self.state.segments_left[0] = segments - position

    def _take_upcoming(self, question: Question) -> None:
        state, upcoming, streams = self.state, question.upcoming, self.state.streams
        state.allowed = rung_mask(state, question.allowed) if question.allowed else streams.exists
        if means := self.description.quality:
            given = upcoming[0].quality if upcoming else {}
            state.utility = np.array([[given.get(rung, mean) for rung, mean in enumerate(means)]])
        if self._upcoming_is_nominal and not upcoming:
            return
        self._upcoming_is_nominal = not upcoming
        self.sizes_known = any(segment.size_bytes for segment in upcoming)
        usual_s = self.description.segment_s
        lengths_s = [segment.duration_s or usual_s for segment in upcoming]
        lengths_s += [usual_s] * (LOOKAHEAD_SEGMENTS - len(upcoming))
        self._next_duration_s = lengths_s[0]
        state.upcoming_s = np.array([lengths_s]) / self.playback_rate
        state.upcoming_mbit = state.upcoming_s[..., None] * streams.bitrate_mbps[:, None]
        for ahead, segment in enumerate(upcoming):
            for rung, size_bytes in segment.size_bytes.items():
                state.upcoming_mbit[0, ahead, rung] = size_bytes * MBIT_PER_BYTE
