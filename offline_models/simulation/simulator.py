"""The field's standard segment-level simulator, stepping many players at once.

It follows Pensieve's fixed environment, including its quirk that the time to first byte delays
the player but does not move the trace's clock. Rescue, slow start and policers are additions,
and are off unless a stream asks for them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.link_summary import summarise_link
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.state import Downloads, PlayerState
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Ints, Stream, StreamBatch
from offline_models.rescue.progress import Judge
from offline_models.rescue.rule import DEFAULT_RULE
from offline_models.simulation.abandoning import watch_downloads
from offline_models.simulation.links import Links
from offline_models.simulation.transport import PAYLOAD_SHARE, Connections

__all__ = ["PAYLOAD_SHARE", "Simulator", "Step", "Transfer", "transfer"]

_WAIT_STEP_S = 0.5
_NONE = np.zeros(1)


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
    return _buffered(clock_s, links.finish_s(clock_s, size_mbit / PAYLOAD_SHARE), buffer_s, timing)


def _buffered(
    clock_s: Floats,
    end_s: Floats,
    buffer_s: Floats,
    timing: tuple[Floats | float, Floats | float, Floats | float],
) -> Transfer:
    first_byte_s, segment_s, buffer_target_s = timing
    download_s = end_s - clock_s + first_byte_s
    filled_s = np.maximum(buffer_s - download_s, 0) + segment_s
    idle_s = np.ceil(np.maximum(filled_s - buffer_target_s, 0) / _WAIT_STEP_S) * _WAIT_STEP_S
    return Transfer(
        download_s, np.maximum(download_s - buffer_s, 0), idle_s, filled_s - idle_s, end_s
    )


class Step(NamedTuple):
    """What one segment did to each player."""

    rung: Ints  # on which it arrived; lower than the one chosen after a rescue
    size_mbit: Floats
    download_s: Floats  # from the first request
    stall_s: Floats
    idle_s: Floats
    buffer_s: Floats
    end_s: Floats
    qoe: Floats
    abandoned: Floats = _NONE  # how many downloads were given up
    wasted_mbit: Floats = _NONE  # what they received, and what they left in the link's queue
    abandoned_s: Floats = _NONE  # the part of download_s before the last request
    first_byte_s: Floats = _NONE  # of the last request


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
        # Decides on the downloads of streams that have rescue. None: nobody watches them.
        self.judge: Judge | None = DEFAULT_RULE
        self._connections = Connections(streams, self.first_byte_s)
        self.lengths_s = self._segment_lengths_s()
        self._nominal_mbit = self.lengths_s[..., None] * self.streams.bitrate_mbps[:, None]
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
        streams, state, players = self.streams, self.state, self.streams.players
        sizes_mbit = self.sizes_mbit[:, self.next_segment]
        fetch = self._connections.request(self.links, self.clock_s, rung, sizes_mbit[players, rung])
        given_up = None
        if self.judge is not None and streams.rescue.any():
            given_up = watch_downloads(self.judge, self._connections, fetch, state, sizes_mbit)
        rung, size_mbit, length_s = fetch.rung, fetch.size_mbit, state.upcoming_s[:, 0]
        timing = self.first_byte_s, length_s, streams.buffer_target_s
        moved = _buffered(self.clock_s, fetch.end_s, state.buffer_s, timing)
        weights = streams.stall_weight, streams.switch_weight, length_s / streams.segment_s
        qoe = segment_qoe(state.utility[players, rung], state.last_utility, moved.stall_s, *weights)

        self.clock_s = moved.end_s + moved.idle_s
        self.next_segment += 1
        self._connections.rest(fetch, self.clock_s)
        read, transfer_s = state.arithmetic.read, fetch.end_s - fetch.first_byte_at_s
        window = fetch.first_byte_at_s, fetch.end_s, self.clock_s, size_mbit / transfer_s
        link = summarise_link(fetch.flows, len(streams), *map(read, window))
        measured = rung, size_mbit, fetch.first_byte_s + transfer_s, fetch.first_byte_s
        state.buffer_s, state.idle_s = moved.buffer_s, moved.idle_s
        state.record(Downloads._make([*map(read, measured), link]), given_up)
        self._look_ahead()
        return Step(
            rung,
            size_mbit,
            *moved,
            qoe,
            fetch.abandoned,
            fetch.wasted_mbit,
            fetch.abandoned_s,
            fetch.first_byte_s,
        )

    def sizes_ahead_mbit(self, count: int) -> Floats:
        """The true sizes of the next segments, [player, segment, rung]; fewer near the end."""
        return self.sizes_mbit[:, self.next_segment : self.next_segment + count]

    def _segment_lengths_s(self) -> Floats:
        """[player, segment], by the wall clock."""
        count = self.segments + LOOKAHEAD_SEGMENTS
        lengths_s = self.streams.segment_s[:, None].repeat(count, axis=1)
        for player, stream in enumerate(self.streams.streams):
            if stream.durations_s is not None:
                lengths_s[player] = np.resize(stream.durations_s, count) / stream.playback_rate
        return lengths_s

    def _segment_sizes_mbit(self) -> Floats:
        """[player, segment, rung], nominal past the video's end and the ladder's top."""
        length = self.segments + LOOKAHEAD_SEGMENTS
        sizes_mbit = self._nominal_mbit.copy()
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
        ahead = slice(self.next_segment, self.next_segment + LOOKAHEAD_SEGMENTS)
        upcoming, nominal = self.sizes_mbit[:, ahead], self._nominal_mbit[:, ahead]
        self.state.upcoming_mbit = np.where(self._size_known, upcoming, nominal)
        self.state.upcoming_s = self.lengths_s[:, ahead]
        left = self.video_segments - self.next_segment
        self.state.segments_left = np.where(self._length_known, left, np.inf)
