"""The classical one-step rules, as the field's benchmarks define them."""

import numpy as np

from offline_models.playback.policy import at_most, best_allowed
from offline_models.playback.state import PlayerState, harmonic_mean
from offline_models.playback.stream import Ints


class BufferBased:
    """Maps the buffer linearly onto the ladder (Huang et al., SIGCOMM 2014)."""

    RESERVOIR_S = 5.0
    CUSHION_S = 10.0

    def choose(self, state: PlayerState) -> Ints:
        streams = state.streams
        # A player whose buffer never reaches 15 s must still be able to reach the top.
        shrink = np.minimum(
            1, (streams.buffer_target_s - 0.5) / (self.RESERVOIR_S + self.CUSHION_S)
        )
        above_reservoir_s = state.buffer_s / shrink - self.RESERVOIR_S
        rung = np.floor((streams.rung_count - 1) * above_reservoir_s / self.CUSHION_S)
        return at_most(rung.astype(np.int64), state.allowed)


class RateBased:
    """The highest bitrate not above the harmonic mean of the last five throughputs."""

    def choose(self, state: PlayerState) -> Ints:
        estimate_mbps = harmonic_mean(state.recent(state.throughput_history_mbps))
        rung = (state.streams.bitrate_mbps <= estimate_mbps[:, None]).sum(axis=1) - 1
        return at_most(rung, state.allowed)


class Bola:
    """BOLA-BASIC with dash.js's parameters (Spiteri et al., INFOCOM 2016)."""

    MINIMUM_S = 10.0
    TARGET_S = 30.0

    def choose(self, state: PlayerState) -> Ints:
        streams = state.streams
        utility = np.log(streams.bitrate_mbps / streams.bitrate_mbps[:, :1])
        shrink = np.minimum(1, streams.buffer_target_s / self.TARGET_S)[:, None]
        gamma = 1 + np.maximum(utility[:, -1:], 1e-9) / (self.TARGET_S / self.MINIMUM_S - 1)
        control_s = self.MINIMUM_S * shrink / (gamma - 1)
        objective = control_s * (utility + gamma) - state.buffer_s[:, None]
        return best_allowed(objective / state.upcoming_mbit[:, 0], state.allowed)
