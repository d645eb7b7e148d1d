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
# A step past what the link sustains costs a little, and much more before the dwell is over. With
# a 110 s dwell the model hardly switched, but lost 7% of its QoE on steady links.
_DWELL_S, _FOR_FLICKER, _MOST_FOR_HASTE = 55.0, 0.25, 2.0
_FOR_LAGGING = 0.1
_END_GAME_S = 160.0
# A short buffer has no room for a margin: it would cost a rung.
_MARGIN_FROM_S, _MARGIN_SHARE, _MARGIN_RANGE_S = 12.0, 0.4, (0.75, 10.0)
_MARGIN_PRICE = 0.02  # of a stall's
_LAST_SECONDS_S = 20.0
_FOR_A_RESCUE = 0.03  # the viewer pays for the wasted bytes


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
    too_soon = np.maximum(_DWELL_S / streams.segment_s - state.segments_on_rung, 0)
    is_sustained = load <= 1 - spread[:, None] / 2
    flicker = _FOR_FLICKER + np.minimum(step_up * too_soon / 2, _MOST_FOR_HASTE)
    flicker *= (step_up > 0) & ~is_sustained[players, rung]

    next_s = (first_byte_s + state.upcoming_mbit[:, 0] / rate_mbps) * (1 + 6 * spread[:, None])
    is_safe = is_sustained & state.allowed & (next_s <= state.buffer_s[:, None])
    floor = (np.arange(load.shape[1]) * is_safe).max(axis=1)
    lagging = (rung < floor) * (_FOR_LAGGING + utility[players, floor] - utility[players, rung])
    return steadiness * (flicker + lagging)


def outcome_cost(state: PlayerState, step: Step, length_s: Floats) -> Floats:
    """After a segment of `length_s`: for a buffer that ran thin, and for each rescue."""
    streams = state.streams
    lowest_s = step.buffer_s + step.idle_s - length_s
    room_s = streams.buffer_target_s - length_s - _MARGIN_FROM_S
    margin_s = (_MARGIN_SHARE * room_s).clip(*_MARGIN_RANGE_S)
    left_s = state.segments_left * streams.segment_s
    minded = left_s > np.where(streams.rescue, _LAST_SECONDS_S, _END_GAME_S + 30)
    price = _MARGIN_PRICE * streams.stall_weight / streams.qoe_unit
    return minded * price * np.maximum(margin_s - lowest_s, 0) + _FOR_A_RESCUE * step.abandoned
