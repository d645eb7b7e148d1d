"""The field's standard segment-level simulator, stepping many players at once.

It follows Pensieve's fixed environment, including its quirk that the time to first byte delays
the player but does not move the trace's clock.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.link_summary import summarise_link
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.state import Downloads, PlayerState
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Ints, Stream, StreamBatch
from offline_models.simulation.links import Links

PAYLOAD_SHARE = 0.95
_WAIT_STEP_S = 0.5


class Transfer(NamedTuple):
    download_s: Floats
    stall_s: Floats
    idle_s: Floats  # waiting for room in the buffer afterwards
    buffer_s: Floats  # after that wait
    end_s: Floats  # the trace's clock at the last byte


def transfer(
    links: Links,
    clock_s: Floats,
    buffer_s: Floats,
    size_mbit: Floats,
    timing: tuple[Floats | float, Floats | float, Floats | float],
) -> Transfer:
    """One segment's physics on [player, k] arrays.

    `timing` is the time to first byte, the segment's length and the buffer target, in seconds.
    """
    first_byte_s, segment_s, buffer_target_s = timing
    end_s = links.finish_s(clock_s, size_mbit / PAYLOAD_SHARE)
    download_s = end_s - clock_s + first_byte_s
    filled_s = np.maximum(buffer_s - download_s, 0) + segment_s
    idle_s = np.ceil(np.maximum(filled_s - buffer_target_s, 0) / _WAIT_STEP_S) * _WAIT_STEP_S
    return Transfer(
        download_s, np.maximum(download_s - buffer_s, 0), idle_s, filled_s - idle_s, end_s
    )


class Step(NamedTuple):
    """What one segment did to each player."""

    rung: Ints
    size_mbit: Floats
    download_s: Floats
    stall_s: Floats
    idle_s: Floats
    buffer_s: Floats
    end_s: Floats
    qoe: Floats


class Simulator:
    """Players in lock step: all fetch their n-th segment in the same call."""

    def __init__(
        self, streams: Sequence[Stream], links: Links, start_s: Floats, segments: int | None = None
    ) -> None:
        """`segments` stops the run before the shortest video ends."""
        self.streams = StreamBatch(streams)
        self.links = links
        self.clock_s = start_s.astype(float)
        self.state = PlayerState(self.streams)
        self.video_segments = np.array([stream.segments for stream in streams])
        self.segments = min(int(self.video_segments.min()), segments or np.iinfo(np.int64).max)
        self.next_segment = 0
        self.first_byte_s = np.array([stream.first_byte_s for stream in streams], dtype=float)
        self.sizes_mbit = self._segment_sizes_mbit()
        self.utilities = self._segment_utilities()
        self._length_known = np.array([stream.length_known for stream in streams])
        known_ahead = np.array([stream.sizes_known_ahead for stream in streams])
        self._size_known = (np.arange(LOOKAHEAD_SEGMENTS) < known_ahead[:, None])[..., None]
        self._look_ahead()

    @property
    def done(self) -> bool:
        return self.next_segment >= self.segments

    def step(self, rung: Ints) -> Step:
        streams, state = self.streams, self.state
        size_mbit = self.sizes_mbit[streams.players, self.next_segment, rung]
        timing = self.first_byte_s, streams.segment_s, streams.buffer_target_s
        first_byte_s, segment_s, target_s = (values[:, None] for values in timing)
        download_s, stall_s, idle_s, buffer_s, end_s = (
            values[:, 0]
            for values in transfer(
                self.links,
                self.clock_s[:, None],
                state.buffer_s[:, None],
                size_mbit[:, None],
                (first_byte_s, segment_s, target_s),
            )
        )
        qoe = segment_qoe(
            state.utility[streams.players, rung],
            state.last_utility,
            stall_s,
            streams.stall_weight,
            streams.switch_weight,
        )
        now_s = end_s + idle_s
        rate_mbps = size_mbit / (end_s - self.clock_s)
        read = state.arithmetic.read
        window = map(read, (self.clock_s, end_s, now_s, rate_mbps))
        link = summarise_link(self.links, len(streams), *window)
        self.clock_s = now_s
        self.next_segment += 1
        state.buffer_s, state.idle_s = buffer_s, idle_s
        state.record(
            Downloads._make([*map(read, (rung, size_mbit, download_s, self.first_byte_s)), link])
        )
        self._look_ahead()
        return Step(rung, size_mbit, download_s, stall_s, idle_s, buffer_s, end_s, qoe)

    def sizes_ahead_mbit(self, count: int) -> Floats:
        """The true sizes of the next segments, [player, segment, rung]; fewer near the end."""
        return self.sizes_mbit[:, self.next_segment : self.next_segment + count]

    def _segment_sizes_mbit(self) -> Floats:
        """[player, segment, rung], nominal past the video's end and the ladder's top."""
        length = self.segments + LOOKAHEAD_SEGMENTS
        sizes_mbit = self.streams.nominal_mbit[:, None].repeat(length, axis=1)
        for player, stream in enumerate(self.streams.streams):
            if stream.sizes_bytes is not None:
                real = stream.sizes_bytes[: min(length, stream.segments)]
                sizes_mbit[player, : len(real), : real.shape[1]] = real * 8 / 1e6
        return sizes_mbit

    def _segment_utilities(self) -> Floats:
        """Shaped as `sizes_mbit`."""
        utilities = self.streams.utility[:, None].repeat(self.sizes_mbit.shape[1], axis=1)
        for player, stream in enumerate(self.streams.streams):
            if len(varying := stream.utilities_by_segment) > 1:
                rung = np.minimum(np.arange(utilities.shape[2]), len(stream.ladder) - 1)
                utilities[player] = np.resize(varying[:, rung], utilities.shape[1:])
        return utilities

    def _look_ahead(self) -> None:
        self.state.utility = self.utilities[:, self.next_segment]
        upcoming = self.sizes_mbit[:, self.next_segment : self.next_segment + LOOKAHEAD_SEGMENTS]
        nominal = self.streams.nominal_mbit[:, None]
        self.state.upcoming_mbit = np.where(self._size_known, upcoming, nominal)
        left = self.video_segments - self.next_segment
        self.state.segments_left = np.where(self._length_known, left, np.inf)
