"""The frame-level live simulator, stepping many players at once. docs/live.md has its rules."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.live.encoders import Encoders
from offline_models.live.state import FRAME_HISTORY, LiveState
from offline_models.live.stream import LEVEL_COUNT, LiveStream, playback_rate
from offline_models.playback.link_summary import SUMMARY_WIDTH
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.state import Downloads
from offline_models.playback.stream import MAX_SEGMENTS, Bools, Ints
from offline_models.simulation.links import Links
from offline_models.simulation.simulator import PAYLOAD_SHARE

_TINY = 1e-9


class LiveStep(NamedTuple):
    """What one segment did to each player."""

    rung: Ints
    level: Ints
    fetched_s: Floats  # of video; short of the segment after a skip
    skipped_s: Floats
    stall_s: Floats
    latency_s: Floats  # the mean over the frames fetched
    end_s: Floats
    qoe: Floats


class _Frames(NamedTuple):
    """One segment, as [frame, player]."""

    size_mbit: Floats
    ready_s: Floats
    adds_s: Floats  # to the buffer


class LiveSimulator:
    """Players in lock step: all fetch their n-th segment in the same call."""

    def __init__(
        self,
        streams: Sequence[LiveStream],
        links: Links,
        start_s: Floats,
        segments: int = MAX_SEGMENTS,
        until_s: Floats | float = np.inf,
    ) -> None:
        """Each video's clock reads zero at `start_s`. No frame is begun after `until_s`."""
        self.state = LiveState(streams)
        self.streams, self.links, self.clock_s = self.state.streams, links, start_s.astype(float)
        self.segments, self.next_segment, self._until_s = segments, 0, until_s
        self.video_segments = np.full(len(streams), MAX_SEGMENTS)
        self._encoders = Encoders([stream.video for stream in streams if stream.video])
        self._frame_s = self.streams.segment_s / self._encoders.frames_per_segment
        self._video_zero_s = self.clock_s.copy()
        self._next_frame = np.zeros(len(streams), dtype=np.int64)
        self._stalled = np.ones(len(streams), dtype=bool)
        self._first_byte_s = np.array([stream.first_byte_s for stream in streams], dtype=float)
        self._upstream_s = np.array([stream.upstream_delay_s for stream in streams], dtype=float)
        self._skip_weight = np.array([stream.skip_weight for stream in streams], dtype=float)
        self._payload_share = np.where(self.state.served, PAYLOAD_SHARE, 1.0)

    @property
    def done(self) -> bool:
        return self.next_segment >= self.segments or bool((self.clock_s >= self._until_s).all())

    def join(self, place: Floats, behind_s: Floats, buffer_s: Floats) -> None:
        """Begin a share `place` into the video, playing, `behind_s` after its next frame came."""
        group = self._encoders.frames_per_segment
        self._next_frame = (place * self._encoders.frame_count // group).astype(np.int64) * group
        arrival_s = self._encoders.arrival(self._next_frame) * self._frame_s
        self._video_zero_s = self.clock_s - behind_s - arrival_s
        self.state.buffer_s, self._stalled = buffer_s, buffer_s <= 0

    def step(self, action: Ints) -> LiveStep:
        state, streams = self.state, self.streams
        rung, level = np.divmod(action, LEVEL_COUNT)
        frames = self._frames(rung)
        fetched, history = self._fetch(frames, *state.levels_s[streams.players, level].T)
        download_s, size_mbit, stall_s, _, latency_s = history.sum(axis=1)
        count, group = fetched.sum(axis=0), len(fetched)
        was_cut_off = self.clock_s >= self._until_s
        skipped_s = (group - count) * self._frame_s * ~was_cut_off

        utility = streams.utility[streams.players, rung]
        weights = streams.stall_weight, streams.switch_weight
        qoe = segment_qoe(utility, state.last_utility, stall_s, *weights)
        qoe -= utility * (1 - count / group) + self._skip_weight * skipped_s
        qoe -= state.latency_cost(history[-1]).sum(axis=0) / group

        self.next_segment += 1
        self._next_frame = self._next_frame + group
        state.latency_s = self._latency_s(self._encoded_frames() - self._next_frame)
        state.stall_s, state.last_level = stall_s, level
        self._remember(fetched, history, streams.bitrate_mbps[streams.players, rung])
        no_link = np.full((len(rung), SUMMARY_WIDTH), np.nan)
        whole_s = download_s + self._first_byte_s + _TINY
        measured = map(
            state.arithmetic.read, (rung, size_mbit + _TINY, whole_s, self._first_byte_s)
        )
        state.record(Downloads._make([*measured, no_link]))
        return LiveStep(
            rung,
            level,
            count * self._frame_s,
            skipped_s,
            stall_s,
            latency_s / np.maximum(count, 1),
            self.clock_s,
            qoe * (count > 0),
        )

    def _frames(self, rung: Ints) -> _Frames:
        streams, chunked = self.streams, self.state.chunked
        frame = self._next_frame + np.arange(self._encoders.frames_per_segment)[:, None]
        nominal_mbit = streams.bitrate_mbps[streams.players, rung] * self._frame_s
        size_mbit = self._encoders.relative_size(frame, rung) * nominal_mbit
        ready_s = self._video_zero_s + self._encoders.arrival(frame) * self._frame_s
        ready_s[0] = np.maximum(ready_s[0], (self.clock_s + self._first_byte_s) * chunked)
        adds_s = np.broadcast_to(self._frame_s, frame.shape).copy()
        # A whole segment is asked for once it is complete, and travels as its last frame.
        whole = ~chunked
        ready_s[-1, whole] = (np.maximum(ready_s[-1], self.clock_s) + self._first_byte_s)[whole]
        size_mbit[-1, whole], adds_s[-1, whole] = size_mbit.sum(0)[whole], streams.segment_s[whole]
        size_mbit[:-1, whole] = adds_s[:-1, whole] = ready_s[:-1, whole] = 0
        return _Frames(size_mbit, ready_s, adds_s)

    def _fetch(
        self, frames: _Frames, slow_s: Floats, target_s: Floats, fast_s: Floats
    ) -> tuple[Bools, Floats]:
        """Which frames were fetched, and all FRAME_ROWS but the bitrate as [row, frame, player]."""
        state, served = self.state, self.state.served
        resume_s = np.where(served, _TINY, target_s - _TINY)
        held_rate = playback_rate(state.buffer_s, slow_s, fast_s)

        def play_for(duration_s: Floats) -> Floats:
            """Returns the time stalled."""
            self._stalled &= state.buffer_s < resume_s
            rate = np.where(served, held_rate, playback_rate(state.buffer_s, slow_s, fast_s))
            played_s = np.minimum(duration_s, state.buffer_s / rate * ~self._stalled)
            state.buffer_s = np.maximum(state.buffer_s - played_s * rate, 0)
            self._stalled |= played_s < duration_s
            self.clock_s = self.clock_s + duration_s
            return duration_s - played_s

        group, players = frames.size_mbit.shape
        fetched, history = np.zeros((group, players), dtype=bool), np.zeros((5, group, players))
        in_buffer = self._next_frame + (frames.adds_s.cumsum(axis=0) / self._frame_s).round()
        sent_mbit = (frames.size_mbit / self._payload_share)[..., None]
        next_key_frame, going = self._next_frame + group, np.ones(players, dtype=bool)
        for frame in range(group):
            going &= self.clock_s < self._until_s
            stall_s = play_for(np.maximum(frames.ready_s[frame] - self.clock_s, 0) * going)
            end_s = self.links.finish_s(self.clock_s[:, None], sent_mbit[frame])[:, 0]
            download_s = (end_s - self.clock_s) * (going & (frames.adds_s[frame] > 0))
            stall_s += play_for(download_s)
            state.buffer_s += frames.adds_s[frame] * going
            encoded = self._encoded_frames()
            latency_s = self._latency_s(encoded - in_buffer[frame])
            size_mbit = frames.size_mbit[frame]
            history[:, frame] = download_s, size_mbit, stall_s, state.buffer_s, latency_s
            fetched[frame] = going
            going &= (latency_s <= state.skip_above_s) | (encoded <= next_key_frame)
        return fetched, history * fetched

    def _encoded_frames(self) -> Floats:
        return self._encoders.frames_before((self.clock_s - self._video_zero_s) / self._frame_s)

    def _latency_s(self, waiting_frames: Floats) -> Floats:
        return (
            np.maximum(waiting_frames, 0) * self._frame_s + self.state.buffer_s + self._upstream_s
        )

    def _remember(self, fetched: Bools, history: Floats, bitrate_mbps: Floats) -> None:
        rows = np.concatenate([history, (fetched * bitrate_mbps)[None]]).transpose(2, 0, 1)
        joined = np.concatenate([self.state.frames, rows], axis=2)
        latest = fetched.sum(axis=0)[:, None, None] + np.arange(FRAME_HISTORY)
        self.state.frames = np.take_along_axis(joined, latest, axis=2)
