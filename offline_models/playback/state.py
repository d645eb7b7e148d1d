"""What players know when they choose a rung. The simulator and the daemon both fill this in."""

from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Number, arithmetic_for
from offline_models.playback.link_summary import SUMMARY_WIDTH
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, StreamBatch

MAX_HISTORY = 16
_SLOW_AVERAGE_SEGMENTS = 32
_WORST_RATE_FADE = 0.02  # in log rate per segment: an outage is half forgotten in a few minutes


class Downloads(NamedTuple):
    """Each player's latest segment."""

    rung: Number
    size_mbit: Number
    download_s: Number  # from request to last byte
    first_byte_s: Number
    link: Floats  # from summarise_link


class PlayerState:
    """Histories are [player, MAX_HISTORY], newest last; only the last `downloads` are real."""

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
        self.allowed = streams.exists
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

    def record(self, downloads: Downloads) -> None:
        """Add a download. Set `buffer_s` to the level that followed it first."""
        ops = self.arithmetic
        read, write = ops.read, ops.write
        rung, size_mbit, download_s, first_byte_s, link = downloads
        rate_mbps = size_mbit / (download_s - first_byte_s)
        log_rate, slow_log_rate = ops.log(rate_mbps), read(self.slow_log_rate)
        self.downloads += 1
        weight = 1 / min(self.downloads, _SLOW_AVERAGE_SEGMENTS)
        if self.downloads > 1:
            change = abs(log_rate - ops.log(read(self.rate_history_mbps[:, -1])))
            slow_change = read(self.slow_log_rate_change)
            write(self.slow_log_rate_change, slow_change + weight * (change - slow_change))
        write(self.slow_log_rate, slow_log_rate + weight * (log_rate - slow_log_rate))
        faded = read(self.worst_log_rate) + _WORST_RATE_FADE
        write(self.worst_log_rate, ops.minimum(faded, log_rate))
        write(
            self.segments_on_rung, read(self.segments_on_rung) * (rung == read(self.last_rung)) + 1
        )
        self.note_rung(rung)

        bitrate_mbps = ops.pick(read(self.streams.bitrate_mbps), rung)
        rates_mbps, buffer_s = (size_mbit / download_s, rate_mbps), read(self.buffer_s)
        self._past[:, :-1] = self._past[:, 1:]
        write(self.history[:, -1], (*rates_mbps, download_s, first_byte_s, buffer_s, bitrate_mbps))
        self.link_history[:, -1] = link

    def note_rung(self, rung: Number) -> None:
        """The next segment was fetched on this rung. Call before `utility` moves on."""
        ops = self.arithmetic
        self.last_rung = np.array(rung, ndmin=1)
        self.last_utility = np.array(ops.pick(ops.read(self.utility), rung), ndmin=1)

    def recent(self, history: Floats, count: int = 5) -> Floats:
        """The last `count` real entries of a history, fewer at the start."""
        return history[:, -max(1, min(count, self.downloads)) :]


def harmonic_mean(values: Floats) -> Floats:
    mean: Floats = values.shape[1] / (1 / values).sum(axis=1)
    return mean
