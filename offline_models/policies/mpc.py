"""Model predictive control and its robust form (Yin et al., SIGCOMM 2015)."""

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.policy import best_allowed
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.state import PlayerState, harmonic_mean
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Ints

_WINDOW = 5
_MAX_SEQUENCES = 6**5  # the standard search; longer ladders get a shorter horizon


class Mpc:
    """Tries every rung sequence against a throughput forecast and plays the best one's first."""

    def __init__(self, *, robust: bool) -> None:
        self._robust = robust

    def choose(self, state: PlayerState) -> Ints:
        forecast_mbps = harmonic_mean(state.recent(state.throughput_history_mbps, _WINDOW))
        if self._robust:
            forecast_mbps /= 1 + _worst_recent_error(state)
        scores = np.zeros(state.allowed.shape)
        for player, rung_count in enumerate(state.streams.rung_count):
            scores[player, :rung_count] = _best_by_first_rung(state, player, forecast_mbps[player])
        # Rounding lets sums that differ only in their order count as ties.
        return best_allowed((scores / state.streams.qoe_unit[:, None]).round(9), state.allowed)


def _worst_recent_error(state: PlayerState) -> Floats:
    measured_mbps = state.recent(state.throughput_history_mbps, 2 * _WINDOW)
    worst = np.zeros(len(measured_mbps))
    for index in range(max(1, measured_mbps.shape[1] - _WINDOW), measured_mbps.shape[1]):
        forecast_mbps = harmonic_mean(measured_mbps[:, max(0, index - _WINDOW) : index])
        worst = np.maximum(worst, np.abs(forecast_mbps / measured_mbps[:, index] - 1))
    return worst


def _best_by_first_rung(state: PlayerState, player: int, forecast_mbps: float) -> Floats:
    stream = state.streams.streams[player]
    rung_count = len(stream.ladder)
    utility = state.utility[player, :rung_count]
    horizon = int(np.clip(state.segments_left[player], 1, LOOKAHEAD_SEGMENTS))
    while rung_count**horizon > _MAX_SEQUENCES:
        horizon -= 1
    # Each step puts a new axis in front, so the last axis stays the first rung.
    buffer_s, qoe = state.buffer_s[[player]], np.zeros(1)
    previous = state.last_utility[[player]]
    weights = stream.stall_weight, stream.qoe.switch_weight
    for step, length_s in enumerate(state.upcoming_s[player, :horizon]):
        download_s = state.upcoming_mbit[player, step, :rung_count, None] / forecast_mbps
        stall_s = np.maximum(download_s - buffer_s, 0)
        length_share = length_s / state.streams.segment_s[player]
        gained = segment_qoe(utility[:, None], previous, stall_s, *weights, length_share)
        previous = utility.repeat(len(qoe))
        qoe = (qoe + gained).ravel()
        buffer_s = (np.maximum(buffer_s - download_s, 0) + length_s).ravel()
    best: Floats = qoe.reshape(-1, rung_count).max(axis=0)
    return best
