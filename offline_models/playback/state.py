"""What players know when they choose a rung. The simulator and the daemon both fill this in."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Number, arithmetic_for
from offline_models.playback.link_summary import SUMMARY_WIDTH, distrust_fickle_sources
from offline_models.playback.stream import (
    DEFAULT_QUEUE_KB,
    LOOKAHEAD_SEGMENTS,
    MBIT_PER_KB,
    StreamBatch,
)

MAX_HISTORY = 16
_SLOW_AVERAGE_SEGMENTS = 32
_WORST_RATE_FADE = 0.02  # in log rate per segment: an outage is half forgotten in a few minutes
_NO_MEMORY = (1.0, 1.0, np.inf)
_LEAST_MBPS, _LEAST_TRANSFER_S = 1e-3, 1e-3  # a download that brought nothing still has a rate
TYPICAL_FIRST_BYTE_S = 0.08  # until one has been measured
DEFAULT_QUEUE_MBIT = DEFAULT_QUEUE_KB * MBIT_PER_KB
_QUEUE_RANGE_MBIT = (0.1, 80.0)
_QUEUE_LEARNING_SHARE = 0.4


class Downloads(NamedTuple):
    """Each player's latest segment."""

    rung: Number
    size_mbit: Number
    download_s: Number  # from request to last byte
    first_byte_s: Number
    link: Floats  # from summarise_link


class GivenUp(NamedTuple):
    """The downloads of a segment that were given up before the one that finished."""

    downloads: Number
    received_mbit: Number  # by all of them
    elapsed_s: Number  # from the first request to the last
    # When the last of them was given up; NaN if unknown.
    rate_mbps: Number = np.nan
    outstanding_mbit: Number = np.nan


class PlayerState:
    """Histories are [player, MAX_HISTORY], newest last; only the last `downloads` are real.

    Times are by the wall clock, as in StreamBatch: `buffer_s` is how long the buffer will last.
    """

    def __init__(self, streams: StreamBatch) -> None:
        players = len(streams)
        self.streams, self.arithmetic = streams, arithmetic_for(players)
        self.downloads = 0
        self.last_rung = streams.startup_rung
        self.utility = streams.utility  # of the next segment; with quality known, it varies
        self.last_utility = self.utility[streams.players, self.last_rung]
        self.segments_on_rung = np.zeros(players)
        self.buffer_s = np.zeros(players)
        self.idle_s = np.zeros(players)  # between the last download and the next request
        self.segments_left = np.full(players, np.inf)  # the next one included; inf if unknown
        self.upcoming_mbit = streams.nominal_mbit[:, None].repeat(LOOKAHEAD_SEGMENTS, axis=1)
        self.upcoming_s = streams.segment_s[:, None].repeat(LOOKAHEAD_SEGMENTS, axis=1)
        self.allowed = streams.exists
        self.last_rate_mbps = np.ones(players)  # of the last request alone
        self.was_rescued = np.zeros(players)
        # What a new request must wait for after a rescue. Each rescue refines it.
        self.queue_mbit = np.full(players, DEFAULT_QUEUE_MBIT)
        self.memory = np.full((players, len(_NO_MEMORY)), _NO_MEMORY)  # see `remember`
        self._past = np.ones((players, MAX_HISTORY, 6 + SUMMARY_WIDTH))
        self.history, self.link_history = np.split(self._past, [6], axis=2)
        self.link_history[:] = np.nan
        (
            self.throughput_history_mbps,  # size over the whole download time
            self.rate_history_mbps,  # size over the time after the first byte
            self.download_history_s,
            self.first_byte_history_s,
            self.buffer_history_s,
            self.bitrate_history_mbps,
        ) = np.moveaxis(self.history, 2, 0)
        # Memory beyond the history window, in log Mbit/s.
        self.slow_log_rate = np.zeros(players)
        self.slow_log_rate_change = np.zeros(players)
        self.worst_log_rate = np.full(players, np.inf)

    def remember(self, rate_mbps: Number, low_rate_mbps: Number, age_s: Number) -> None:
        """What earlier playbacks measured on this network, over about their last minute.

        The rates are the mean, and that of the slowest download. An infinite age means nothing.
        """
        for column, values in enumerate((rate_mbps, low_rate_mbps, age_s)):
            self.memory[:, column] = np.maximum(values, _LEAST_MBPS)

    def set_playback_rate(self, playback_rate: float) -> None:
        """For every player. All that is held by the wall clock is converted."""
        faster = playback_rate / self.streams.playback_rate
        if (faster == 1).all():
            return
        streams = [replace(stream, playback_rate=playback_rate) for stream in self.streams.streams]
        self.streams = StreamBatch(streams)
        self.buffer_s, self.upcoming_s = self.buffer_s / faster, self.upcoming_s / faster[:, None]
        self.buffer_history_s /= faster[:, None]
        self.bitrate_history_mbps *= faster[:, None]

    def record(self, downloads: Downloads, given_up: GivenUp | None = None) -> None:
        """Add a segment. Set `buffer_s` to the level that followed it first.

        What was given up on the way joins its entry, which then holds all the bytes and time.
        """
        ops, rung = self.arithmetic, downloads.rung
        self._measure(downloads, given_up)
        stayed = rung == ops.read(self.last_rung)
        ops.write(self.segments_on_rung, ops.read(self.segments_on_rung) * stayed + 1)
        self.note_rung(rung)

    def record_abandoned(self, downloads: Downloads) -> None:
        """Add a download that was given up and not yet replaced. Its size is what had come."""
        ops, (rung, size_mbit, elapsed_s, first_byte_s, link) = self.arithmetic, downloads
        transfer_s = ops.maximum(elapsed_s - first_byte_s, _LEAST_TRANSFER_S)
        size_mbit = ops.maximum(size_mbit, _LEAST_MBPS * transfer_s)
        self._measure(Downloads(rung, size_mbit, first_byte_s + transfer_s, first_byte_s, link))
        self.was_rescued[:] = 1

    def _measure(self, downloads: Downloads, given_up: GivenUp | None = None) -> None:
        ops = self.arithmetic
        read, write = ops.read, ops.write
        rung, size_mbit, download_s, first_byte_s, link = downloads
        rate_mbps = size_mbit / (download_s - first_byte_s)
        write(self.last_rate_mbps, rate_mbps)
        write(self.was_rescued, 0.0 if given_up is None else ops.minimum(given_up.downloads, 1))
        if given_up is not None:
            # After a rescue the first byte waits behind the queue, which is not the usual delay.
            usual_s: Number = TYPICAL_FIRST_BYTE_S
            if self.downloads:
                usual_s = read(self.first_byte_history_s[:, -1])
            self._learn_queue(given_up, first_byte_s - usual_s, rate_mbps)
            first_byte_s = ops.where(
                given_up.downloads > 0, ops.minimum(usual_s, first_byte_s), first_byte_s
            )
            size_mbit, download_s = (
                size_mbit + given_up.received_mbit,
                download_s + given_up.elapsed_s,
            )
            rate_mbps = size_mbit / (download_s - first_byte_s)

        log_rate, slow_log_rate = ops.log(rate_mbps), read(self.slow_log_rate)
        self.downloads += 1
        weight = 1 / min(self.downloads, _SLOW_AVERAGE_SEGMENTS)
        if self.downloads > 1:
            step = log_rate - ops.log(read(self.rate_history_mbps[:, -1]))
            change = ops.maximum(step, -step)
            slow_change = read(self.slow_log_rate_change)
            write(self.slow_log_rate_change, slow_change + weight * (change - slow_change))
        write(self.slow_log_rate, slow_log_rate + weight * (log_rate - slow_log_rate))
        faded = read(self.worst_log_rate) + _WORST_RATE_FADE
        write(self.worst_log_rate, ops.minimum(faded, log_rate))

        bitrate_mbps = ops.pick(ops.read_series(self.streams.bitrate_mbps), rung)
        rates_mbps, buffer_s = (size_mbit / download_s, rate_mbps), read(self.buffer_s)
        self._past[:, :-1] = self._past[:, 1:]
        write(self.history[:, -1], (*rates_mbps, download_s, first_byte_s, buffer_s, bitrate_mbps))
        self.link_history[:, -1] = link
        distrust_fickle_sources(self.link_history)

    def _learn_queue(self, given_up: GivenUp, wait_s: Number, rate_after_mbps: Number) -> None:
        """The wait shows the queue's depth, if the link's rate was alike before and after it."""
        ops, rate_before_mbps = self.arithmetic, given_up.rate_mbps
        known_mbit = ops.read(self.queue_mbit)
        seen_mbit = wait_s * (rate_before_mbps + rate_after_mbps) / 2
        is_alike = (rate_before_mbps < 2 * rate_after_mbps) & (
            rate_after_mbps < 2 * rate_before_mbps
        )
        # A download that was nearly over could not have filled the queue.
        is_telling = (seen_mbit > known_mbit) | (seen_mbit < 0.7 * given_up.outstanding_mbit)
        lowest, highest = _QUEUE_RANGE_MBIT
        change_mbit = ops.minimum(ops.maximum(seen_mbit, lowest), highest) - known_mbit
        learnt_mbit = known_mbit + _QUEUE_LEARNING_SHARE * change_mbit
        ops.write(self.queue_mbit, ops.where(is_alike & is_telling, learnt_mbit, known_mbit))

    def note_rung(self, rung: Number) -> None:
        """The next segment was fetched on this rung. Call before `utility` moves on."""
        ops = self.arithmetic
        self.last_rung = np.array(rung, dtype=np.int64, ndmin=1)
        self.last_utility = np.array(ops.pick(ops.read_series(self.utility), rung), ndmin=1)

    def recent(self, history: Floats, count: int = 5) -> Floats:
        """The last `count` real entries of a history, fewer at the start."""
        return history[:, -max(1, min(count, self.downloads)) :]


def harmonic_mean(values: Floats) -> Floats:
    mean: Floats = values.shape[1] / (1 / values).sum(axis=1)
    return mean
