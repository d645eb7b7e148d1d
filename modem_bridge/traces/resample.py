"""Moving logged values onto a trace's periods without making them known early."""

from collections.abc import Sequence

import numpy as np

from modem_bridge.traces.trace import Floats

_GAP_FROM_PERIODS = 5
_SHORTEST_RUN_ROWS = 5  # fewer are only out of order, and get sorted
_BATCH = 2**16  # bounds the memory of temporary arrays


def mean_of_repeats(times_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """One value for each distinct time that has any."""
    known = ~np.isnan(values)
    if (times_s[1:] > times_s[:-1]).all():  # the usual case, which needs no sorting
        return (times_s, values) if known.all() else (times_s[known], values[known])
    distinct_s, group = np.unique(times_s[known], return_inverse=True)
    return distinct_s, np.bincount(group, values[known]) / np.bincount(group)


def last_known(known_at_s: Floats, values: Floats, asked_at_s: Floats, max_age_s: float) -> Floats:
    """For each asking time, the newest value known by then; NaN if older than `max_age_s`."""
    known_at_s, values = mean_of_repeats(known_at_s, values)
    if not len(values):
        return np.full(len(asked_at_s), np.nan)
    if known_at_s is asked_at_s:  # every row has its own value
        return values
    answers = np.empty(len(asked_at_s))
    for start in range(0, len(answers), _BATCH):
        at_s = asked_at_s[start : start + _BATCH]
        newest = np.searchsorted(known_at_s, at_s + 1e-6, side="right") - 1
        fresh = (newest >= 0) & (at_s - known_at_s[newest] <= max_age_s)
        answers[start : start + _BATCH] = np.where(fresh, values[newest], np.nan)
    return answers


def sum_known(columns: Sequence[Floats]) -> Floats:
    """The sum over carriers; NaN where no carrier has a value."""
    stacked = np.stack(columns)
    return np.where(np.isnan(stacked).all(axis=0), np.nan, np.nansum(stacked, axis=0))


def count_gaps(times_s: Floats, period_s: float) -> int:
    return int((np.diff(times_s) > 1.5 * period_s).sum())


def periods_between(ends_s: Floats) -> tuple[Floats, int]:
    """Each row's period, and the number of gaps. With no row just before, it is the usual one."""
    if len(ends_s) < 2:
        return np.zeros(len(ends_s)), 0
    period_s = np.empty(len(ends_s))
    np.subtract(ends_s[1:], ends_s[:-1], out=period_s[1:])
    period_s[0] = usual_s = np.median(period_s[1:])
    is_gap = period_s > _GAP_FROM_PERIODS * usual_s
    period_s[is_gap] = usual_s
    return period_s, int(is_gap.sum())


def separate_runs(times_s: Floats) -> int:
    """Moves, in place, each run of rows that overlaps another to after it. Returns their number.

    Logs are often pasted end to end. Sorted as one, those whose clocks overlap would be blended.
    """
    if (times_s[1:] >= times_s[:-1]).all() or ((steps_s := np.diff(times_s)) > 0).mean() < 0.5:
        return 0
    gap_s = _GAP_FROM_PERIODS * np.median(steps_s[steps_s > 0])
    runs = np.split(times_s, np.flatnonzero(np.abs(steps_s) > gap_s) + 1)
    moved, logged_to_s, placed_to_s = 0, -np.inf, -np.inf
    for run_s in sorted((run for run in runs if len(run) >= _SHORTEST_RUN_ROWS), key=np.min):
        overlaps = run_s.min() < logged_to_s - gap_s
        logged_to_s = max(logged_to_s, run_s.max())
        if overlaps or (moved and run_s.min() <= placed_to_s):
            run_s += placed_to_s + 2 * gap_s - run_s.min()
        moved += overlaps
        placed_to_s = max(placed_to_s, run_s.max())
    return int(moved)
