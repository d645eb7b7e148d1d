"""When a round is due, and how long it trains.

Rounds alternate: the last column is judged on the minutes that have come since, and the next is
trained with those minutes too. The wider the gap to `plan`, the more of the budget they take.
"""

import math

import numpy as np

from agent.settings import TuningSettings
from agent.tuning.blocks import BLOCK_S, block_at, just_before, whole_blocks_by
from agent.tuning.state import Profile

# Judging comes sooner in the first minutes, so that a first column can serve within ten.
_EARLY_S, _EARLY_STRETCH_BLOCKS, _STRETCH_BLOCKS = 600.0, 2, 3
# One training iteration for this much new history just fits the default budget. The pace slows
# as the history grows, since each new minute then teaches less.
_EARLY_HISTORY_S_PER_ITERATION = 15.0
_MIN_ITERATIONS, _MAX_ITERATIONS = 3, 12  # in a round; fewer are not worth its overhead
_GAP_OF_NO_EFFORT, _GAP_OF_FULL_EFFORT = 0.03, 0.18
_GAP_EVERY_BLOCKS = 6
_MAX_BACKLOG_BLOCKS = 24  # of an existing history, at most this much is held out for the gate


def effort(gap_share: float | None) -> float:
    """From 0 to 1. Until the gap is known, it may be wide."""
    if gap_share is None:
        return 1.0
    return float(np.interp(gap_share, (_GAP_OF_NO_EFFORT, _GAP_OF_FULL_EFFORT), (0, 1)))


def iterations_due(profile: Profile, settings: TuningSettings) -> int | None:
    """None if nothing is due, and 0 for a round that only judges."""
    if profile.stage < settings.start_stage:
        return None
    held_s = _held_s(profile, settings)
    if profile.trained_to_s is None:
        return min(1 + int(held_s / _EARLY_HISTORY_S_PER_ITERATION), _MAX_ITERATIONS)
    whole = block_at(profile.history_s)
    stretch = _EARLY_STRETCH_BLOCKS if held_s < _EARLY_S else _STRETCH_BLOCKS
    if not (profile.serving or effort(profile.gap_share)):
        stretch = _GAP_EVERY_BLOCKS  # only to notice when the gap widens
    judged = whole_blocks_by(profile.judged_to_s)
    waits = [whole - max(column.next_block, judged) for column in profile.columns_on_trial]
    if settings.gate and max(waits, default=0) >= stretch:
        return 0
    new_s = _training_end_s(profile, settings) - profile.trained_to_s
    pace_s = _EARLY_HISTORY_S_PER_ITERATION * math.sqrt(max(held_s / _EARLY_S, 1))
    iterations = round(effort(profile.gap_share) * new_s / pace_s)
    if iterations >= _MIN_ITERATIONS and new_s > BLOCK_S:
        return min(iterations, _MAX_ITERATIONS)
    return None


def round_end_s(profile: Profile, settings: TuningSettings, iterations: int) -> float:
    """How far into the history the round that is due may read."""
    if iterations:
        return _training_end_s(profile, settings)
    return just_before(block_at(profile.history_s))


def gap_from_block(profile: Profile, end_s: float) -> int | None:
    """Set if it is time to measure the gap again."""
    whole = whole_blocks_by(end_s)
    if profile.gap_share is None or whole - profile.gap_to_block >= _GAP_EVERY_BLOCKS:
        return max(profile.gap_to_block, whole - 2 * _GAP_EVERY_BLOCKS)
    return None


def _held_s(profile: Profile, settings: TuningSettings) -> float:
    return min(profile.history_s - profile.history_from_s, settings.window_s)


def _training_end_s(profile: Profile, settings: TuningSettings) -> float:
    whole, held_blocks = block_at(profile.history_s), block_at(_held_s(profile, settings))
    if profile.trained_to_s is None:
        # A history that is already there, as after an upgrade, gives evidence at once.
        kept_back = min(held_blocks // 3, _MAX_BACKLOG_BLOCKS) * settings.gate
        return just_before(whole - kept_back) if held_blocks else profile.history_s
    # Training stops at the last judged block, so that the gate always scores on unseen data.
    if settings.gate and profile.columns_on_trial:
        return profile.judged_to_s
    return just_before(whole)
