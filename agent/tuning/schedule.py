"""When a round is due, and how long it trains.

Rounds come as history grows by a quarter. New data is what makes more training worthwhile, and
few looks keep the gate's evidence strong.
"""

from agent.settings import TuningSettings
from agent.tuning.blocks import BLOCK_S, HELD_OUT_EVERY
from agent.tuning.state import Profile

_GROWTH = 0.25
_MIN_NEW_HISTORY_S = BLOCK_S * HELD_OUT_EVERY  # so that each look has a new held-out block
_REJUDGE_EVERY_S = 2 * BLOCK_S
# More passes over a short history would only memorise it.
_HISTORY_S_PER_ITERATION, _MAX_ITERATIONS = 30.0, 12


def iterations_due(profile: Profile, settings: TuningSettings) -> int | None:
    """None if nothing is due, and 0 if only the serving column needs judging again."""
    if profile.stage < settings.start_stage:
        return None
    held_s = min(profile.history_s - profile.history_from_s, settings.window_s)
    wanted_s = max(
        _MIN_NEW_HISTORY_S, _GROWTH * held_s / (1 + _GROWTH * (held_s < settings.window_s))
    )
    if profile.trained_to_s is None or profile.history_s - profile.trained_to_s >= wanted_s:
        return min(1 + int(held_s / _HISTORY_S_PER_ITERATION), _MAX_ITERATIONS)
    if (
        profile.serving
        and settings.gate
        and profile.history_s - profile.judged_to_s >= _REJUDGE_EVERY_S
    ):
        return 0
    return None
