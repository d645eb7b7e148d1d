"""What a viewer minds and a QoE formula misses. Training charges it; no reported score holds it.

Costs are in QoE units. Near a video's end spare buffer has no later use, so most of them lapse.
"""

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.state import PlayerState, harmonic_mean
from offline_models.playback.stream import Ints
from offline_models.simulation.simulator import Step

_STEADY_DOWNLOADS = 8
_STEADY_SPREAD, _UNSTEADY_SPREAD = 0.14, 0.22  # of the log rate; 15% noise must count as steady
_DWELL_S = 110.0  # before each step past what the link sustains: about one switch a minute
_MOST_FOR_FLICKER = 6.0
_FOR_LAGGING = 0.15
_END_GAME_S = 160.0
_MARGIN_SHARE, _LONGEST_MARGIN_S, _MARGIN_PRICE = 0.3, 10.0, 0.02  # the last, of a stall's
_LAST_SECONDS_S = 20.0
_FOR_A_RESCUE = 0.1  # the viewer pays for the wasted bytes


def choice_cost(state: PlayerState, rung: Ints) -> Floats:
    """On a steady link: for flicker above the rung that it sustains, and for lagging below."""
    streams, players = state.streams, state.streams.players
    if state.downloads < _STEADY_DOWNLOADS:
        return np.zeros(len(players))
    spread = np.log(state.rate_history_mbps[:, -_STEADY_DOWNLOADS:]).std(axis=1)
    steadiness = ((_UNSTEADY_SPREAD - spread) / (_UNSTEADY_SPREAD - _STEADY_SPREAD)).clip(0, 1)
    steadiness *= state.segments_left * streams.segment_s > _END_GAME_S

    rate_mbps = harmonic_mean(state.recent(state.rate_history_mbps))[:, None]
    first_byte_s = state.recent(state.first_byte_history_s).mean(axis=1)[:, None]
    load = (first_byte_s + streams.nominal_mbit / rate_mbps) / streams.segment_s[:, None]
    utility = streams.utility / streams.qoe_unit[:, None]
    step_up = np.maximum(utility[players, rung] - utility[players, state.last_rung], 0)
    # Priced so that no stay above is worth it until the dwell is over.
    too_soon = np.maximum(_DWELL_S / streams.segment_s - state.segments_on_rung, 0)
    is_sustained = load <= 1 - spread[:, None] / 2
    flicker = np.minimum(step_up * too_soon, _MOST_FOR_FLICKER) * ~is_sustained[players, rung]

    next_s = (first_byte_s + state.upcoming_mbit[:, 0] / rate_mbps) * (1 + 6 * spread[:, None])
    is_safe = is_sustained & state.allowed & (next_s <= state.buffer_s[:, None])
    floor = (np.arange(load.shape[1]) * is_safe).max(axis=1)
    lagging = (rung < floor) * (_FOR_LAGGING + utility[players, floor] - utility[players, rung])
    return steadiness * (flicker + lagging)


def outcome_cost(state: PlayerState, step: Step, length_s: Floats) -> Floats:
    """After a segment of `length_s`: for a buffer that ran thin, and for each rescue."""
    streams = state.streams
    lowest_s = step.buffer_s + step.idle_s - length_s
    margin_s = (_MARGIN_SHARE * (streams.buffer_target_s - length_s)).clip(0, _LONGEST_MARGIN_S)
    left_s = state.segments_left * streams.segment_s
    minded = left_s > np.where(streams.rescue, _LAST_SECONDS_S, _END_GAME_S + 30)
    price = _MARGIN_PRICE * streams.stall_weight / streams.qoe_unit
    return minded * price * np.maximum(margin_s - lowest_s, 0) + _FOR_A_RESCUE * step.abandoned
