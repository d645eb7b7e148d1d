"""What a model may choose when the link has just collapsed, and no rescue can follow.

Models of input version 2 also trained on counters that freeze, and so doubt one that falls to
nearly nothing. A player that cannot give up a download cannot afford that doubt.
"""

from offline_models.playback.link_summary import TAIL_RATIOS
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Bools

_COLLAPSED_SHARE = 0.2  # of the download's rate, in its last second; chosen on validation users


def safe_rungs(state: PlayerState) -> Bools:
    """`state.allowed`, less the rungs that would stall at that share of the rate. Never empty."""
    if all(state.streams.rescue.tolist()):
        return state.allowed  # a shortcut for the daemon; the rest would find the same
    tail_ratio = state.link_history[:, -1, TAIL_RATIOS.start]
    collapsed = (tail_ratio < _COLLAPSED_SHARE) & ~state.streams.rescue
    if not collapsed.any():
        return state.allowed
    download_s = state.upcoming_mbit[:, 0] / (_COLLAPSED_SHARE * state.last_rate_mbps[:, None])
    too_late = collapsed[:, None] & (download_s > state.buffer_s[:, None])
    too_late[state.streams.players, state.allowed.argmax(axis=1)] = False
    return state.allowed & ~too_late
