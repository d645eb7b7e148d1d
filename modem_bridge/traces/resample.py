"""Moving logged values onto a trace's periods without making them known early."""

from collections.abc import Sequence

import numpy as np

from modem_bridge.traces.trace import Floats

_GAP_FROM_PERIODS = 5


def mean_of_repeats(times_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """One value for each distinct time that has any."""
    known = ~np.isnan(values)
    distinct_s, group = np.unique(times_s[known], return_inverse=True)
    return distinct_s, np.bincount(group, values[known]) / np.bincount(group)


def last_known(known_at_s: Floats, values: Floats, asked_at_s: Floats, max_age_s: float) -> Floats:
    """For each asking time, the newest value known by then; NaN if older than `max_age_s`."""
    known_at_s, values = mean_of_repeats(known_at_s, values)
    if not len(values):
        return np.full(len(asked_at_s), np.nan)
    newest = np.searchsorted(known_at_s, asked_at_s + 1e-6, side="right") - 1
    fresh = (newest >= 0) & (asked_at_s - known_at_s[newest] <= max_age_s)
    return np.where(fresh, values[newest], np.nan)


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
    steps_s = np.diff(ends_s)
    usual_s = np.median(steps_s)
    is_gap = steps_s > _GAP_FROM_PERIODS * usual_s
    return np.append(usual_s, np.where(is_gap, usual_s, steps_s)), int(is_gap.sum())
