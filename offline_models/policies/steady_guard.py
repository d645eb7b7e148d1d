"""What a model of input version 1 may choose on a steady link.

A QoE formula rewards spending spare buffer on a higher rung again and again, which a viewer sees as
flicker. Later models are taught not to (`training/comfort.py`); these get their choices narrowed.
"""

import math

import numpy as np

from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Bools

_STEADY_DOWNLOADS = 8
_STEADY_SPREAD = 0.03  # of the log rate
_BIG_STEP = _STEADY_SPREAD * (2 * _STEADY_DOWNLOADS) ** 0.5
_DWELL_S = 110.0  # before each step past what the link sustains: about one switch a minute
_END_GAME_S = 150.0  # in the video's last minutes, spare buffer is of no later use


def open_rungs(state: PlayerState) -> Bools:
    """`state.allowed`, narrowed for players whose link is steady. Never empty."""
    streams, rates_mbps = state.streams, state.rate_history_mbps[:, -_STEADY_DOWNLOADS:]
    if state.downloads < _STEADY_DOWNLOADS:
        return state.allowed
    # A shortcut for the daemon: so large a step alone puts the spread over its limit.
    if len(rates_mbps) == 1 and abs(math.log(rates_mbps[0, -1] / rates_mbps[0, -2])) > _BIG_STEP:
        return state.allowed
    steady = np.log(rates_mbps).std(axis=1) < _STEADY_SPREAD
    steady &= state.segments_left * streams.segment_s > _END_GAME_S
    if not steady.any():
        return state.allowed
    rate_mbps, segment_s = rates_mbps[:, -2:].min(axis=1)[:, None], streams.segment_s[:, None]
    first_byte_s = state.recent(state.first_byte_history_s).mean(axis=1)[:, None]
    sustained = first_byte_s + streams.nominal_mbit / rate_mbps <= segment_s
    in_time = first_byte_s + state.upcoming_mbit[:, 0] / rate_mbps <= state.buffer_s[:, None]
    rungs = np.arange(state.allowed.shape[1])
    floor = (rungs * (sustained & in_time & state.allowed)).max(axis=1)
    rested = state.segments_on_rung * streams.segment_s >= _DWELL_S
    ceiling = np.maximum((rungs * sustained).max(axis=1) + rested, state.last_rung)
    narrowed = state.allowed & (floor[:, None] <= rungs) & (rungs <= ceiling[:, None])
    return np.where((steady & narrowed.any(axis=1))[:, None], narrowed, state.allowed)
