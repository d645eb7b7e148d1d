"""The live rules. A parameter may be an array with a value per player, to try many at once."""

from dataclasses import dataclass

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.live.state import LiveState
from offline_models.live.stream import LEVEL_COUNT, playback_rate
from offline_models.playback.policy import Policy, at_most, best_allowed
from offline_models.playback.qoe import segment_qoe
from offline_models.playback.state import PlayerState, harmonic_mean
from offline_models.playback.stream import Ints

_MAX_SEQUENCES = 4**3


@dataclass(frozen=True)
class LiveBufferBased:
    """Maps the buffer linearly onto the ladder."""

    reservoir_s: Floats | float
    cushion_s: Floats | float
    level: Ints | int

    def choose(self, state: PlayerState) -> Ints:
        share = (state.buffer_s - self.reservoir_s) / self.cushion_s
        rung = np.floor((state.streams.rung_count - 1) * share).astype(np.int64)
        return at_most(rung, state.allowed) * LEVEL_COUNT + self.level


@dataclass(frozen=True)
class LiveMpc:
    """Tries every sequence of the next few rungs on a fluid model of buffer and latency."""

    rate_share: Floats | float  # of the forecast that it counts on
    burst_share: Floats | float  # of a download during which the buffer gains nothing
    latency_scale: Floats | float  # latency outlasts the horizon, so it weighs more
    level: Ints | int

    def choose(self, state: PlayerState) -> Ints:
        assert isinstance(state, LiveState)
        streams, (players, rung_count) = state.streams, state.allowed.shape
        segment_s, utility = streams.segment_s, streams.utility.T[:, None]
        forecast_mbps = harmonic_mean(state.recent(state.throughput_history_mbps)) * self.rate_share
        download_s = streams.nominal_mbit.T[:, None] / forecast_mbps
        slow_s, _, fast_s = state.levels_s[streams.players, self.level].T
        # Arrays are [sequence, player]. Each step's rung goes in front, so the first stays last.
        buffer_s, latency_s = state.buffer_s[None], state.latency_s[None]
        previous, qoe = state.last_utility[None], np.zeros((1, players))
        for _ in range(max(1, int(np.log(_MAX_SEQUENCES + 1) / np.log(max(rung_count, 2))))):
            rate = playback_rate(buffer_s, slow_s, fast_s)
            taken_s = np.maximum(download_s, segment_s - (latency_s - buffer_s))
            dip_s = np.maximum(download_s * self.burst_share, taken_s * rate - segment_s)
            stall_s = np.maximum(dip_s - buffer_s, 0)
            played_s = (taken_s - stall_s) * rate
            buffer_s, latency_s = buffer_s + segment_s - played_s, latency_s + taken_s - played_s
            weights = streams.stall_weight, streams.switch_weight
            qoe = qoe + segment_qoe(utility, previous, stall_s, *weights)
            qoe -= state.latency_cost(latency_s) * self.latency_scale
            qoe, buffer_s, latency_s, previous = (
                np.broadcast_to(values, qoe.shape).reshape(-1, players)
                for values in (qoe, buffer_s, latency_s, utility)
            )
        by_first_rung = qoe.reshape(-1, rung_count, players).max(axis=0).T
        return best_allowed(by_first_rung, state.allowed) * LEVEL_COUNT + self.level


# Per preset, the best of a grid on training traces: `python -m benchmarks.live tune`.
TUNED_RULES: dict[str, dict[str, Policy]] = {
    "challenge": {"bb": LiveBufferBased(0.15, 0.5, 0), "mpc": LiveMpc(0.85, 0.4, 1, 0)},
    "paper": {"bb": LiveBufferBased(0, 1.5, 0), "mpc": LiveMpc(0.85, 0.6, 3, 0)},
}
