"""What players know when they choose a rung. The simulator and the daemon both fill this in."""

from dataclasses import dataclass

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.link_summary import SUMMARY_WIDTH
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Ints, StreamBatch

MAX_HISTORY = 16
_SLOW_AVERAGE_SEGMENTS = 32
_WORST_RATE_FADE = 0.02  # in log rate per segment: an outage is half forgotten in a few minutes


@dataclass(frozen=True)
class Downloads:
    """Each player's latest segment."""

    rung: Ints
    size_mbit: Floats
    download_s: Floats  # from request to last byte
    first_byte_s: Floats
    link: Floats  # from summarise_link


class PlayerState:
    """Histories are [player, MAX_HISTORY], newest last; only the last `downloads` are real."""

    def __init__(self, streams: StreamBatch) -> None:
        players = len(streams)
        self.streams = streams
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
        self._history = np.ones((6, players, MAX_HISTORY))
        (
            self.throughput_history_mbps,  # size over the whole download time
            self.rate_history_mbps,  # size over the time after the first byte
            self.download_history_s,
            self.first_byte_history_s,
            self.buffer_history_s,
            self.bitrate_history_mbps,
        ) = self._history
        self.link_history = np.full((players, MAX_HISTORY, SUMMARY_WIDTH), np.nan)
        # Memory beyond the history window, in log Mbit/s.
        self.slow_log_rate = np.zeros(players)
        self.slow_log_rate_change = np.zeros(players)
        self.worst_log_rate = np.full(players, np.inf)

    def record(self, downloads: Downloads) -> None:
        """Add a download. Set `buffer_s` to the level that followed it first."""
        rate_mbps = downloads.size_mbit / (downloads.download_s - downloads.first_byte_s)
        log_rate = np.log(rate_mbps)
        self.downloads += 1
        weight = 1 / min(self.downloads, _SLOW_AVERAGE_SEGMENTS)
        if self.downloads > 1:
            change = np.abs(log_rate - np.log(self.rate_history_mbps[:, -1]))
            self.slow_log_rate_change += weight * (change - self.slow_log_rate_change)
        self.slow_log_rate += weight * (log_rate - self.slow_log_rate)
        self.worst_log_rate = np.minimum(self.worst_log_rate + _WORST_RATE_FADE, log_rate)

        self.segments_on_rung = self.segments_on_rung * (downloads.rung == self.last_rung) + 1
        self.note_rung(downloads.rung)
        self._history[..., :-1] = self._history[..., 1:]
        self._history[..., -1] = (
            downloads.size_mbit / downloads.download_s,
            rate_mbps,
            downloads.download_s,
            downloads.first_byte_s,
            self.buffer_s,
            self.streams.bitrate_mbps[self.streams.players, downloads.rung],
        )
        self.link_history[:, :-1] = self.link_history[:, 1:]
        self.link_history[:, -1] = downloads.link

    def note_rung(self, rung: Ints) -> None:
        """The next segment was fetched on this rung. Call before `utility` moves on."""
        self.last_rung, self.last_utility = rung, self.utility[self.streams.players, rung]

    def recent(self, history: Floats, count: int = 5) -> Floats:
        """The last `count` real entries of a history, fewer at the start."""
        return history[:, -max(1, min(count, self.downloads)) :]


def harmonic_mean(values: Floats) -> Floats:
    mean: Floats = values.shape[1] / (1 / values).sum(axis=1)
    return mean
