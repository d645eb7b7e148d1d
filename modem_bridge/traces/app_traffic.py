"""Noticing a log of an app's own traffic, whose rates show what it wanted and not the link."""

import numpy as np

from modem_bridge.traces.trace import Floats

_CONSEQUENCE = (
    "so the rates and radio fields describe that app and not the link, and scores on them "
    "mislead; record again while a large download runs, or at least give --link none"
)
_ON_OFF = f"this looks like an app's on-off traffic (bursts with pauses between), {_CONSEQUENCE}"
_FEW_GRANTS = (
    "this looks like an app's on-off traffic (few resource blocks were granted, as also happens "
    f"in a crowded cell), {_CONSEQUENCE}"
)
_ROWS_JUDGED = 50_000
_OFF_SHARE_OF_PEAK = 0.03
_BACKGROUND_SHARE = 0.01  # a pause is silent, where a noisy link is only slow
_FEWEST_CYCLES = 5
_CYCLE_S = (0.9, 30.0)  # players fetch a segment or a few at a time
_LEAST_OFF_SHARE, _LEAST_CYCLING_SHARE = 0.2, 0.6
# A fifth of one 20 MHz carrier. Four logs of cloud gaming had medians of 3 to 19.
_FEW_PRB, _FEWEST_PRB_SAMPLES = 20, 20


def on_off_notes(period_s: Floats, rate_mbps: Floats) -> list[str]:
    """Give the rates as logged, with their pauses. Outages come seldom, and not in step."""
    period_s, rate_mbps = period_s[:_ROWS_JUDGED], np.nan_to_num(rate_mbps[:_ROWS_JUDGED])
    if len(rate_mbps) < 2 * _FEWEST_CYCLES:
        return []
    peak_mbps = np.percentile(rate_mbps, 95, method="higher")
    is_on = rate_mbps > _OFF_SHARE_OF_PEAK * peak_mbps
    bursts = np.flatnonzero(is_on[1:] & ~is_on[:-1]) + 1
    if len(bursts) <= _FEWEST_CYCLES:
        return []
    cycle_s, off_s = (np.add.reduceat(each, bursts)[:-1] for each in (period_s, period_s * ~is_on))
    usual_s = np.median(cycle_s)
    in_step = (np.abs(cycle_s - usual_s) <= 0.5 * usual_s) & (off_s >= _LEAST_OFF_SHARE * cycle_s)
    is_on_off = (
        _CYCLE_S[0] <= usual_s <= _CYCLE_S[1]
        and in_step.sum() >= _FEWEST_CYCLES
        and cycle_s[in_step].sum() >= _LEAST_CYCLING_SHARE * cycle_s.sum()
        and cycle_s.sum() >= 0.5 * period_s.sum()
        and np.median(rate_mbps[~is_on]) <= _BACKGROUND_SHARE * np.median(rate_mbps[is_on])
    )
    return [_ON_OFF] if is_on_off else []


def few_grants_notes(prb: Floats | None) -> list[str]:
    """A paced stream never pauses, but leaves most of the carrier unused."""
    known = np.empty(0) if prb is None else prb[~np.isnan(prb)]
    is_few = len(known) >= _FEWEST_PRB_SAMPLES and np.median(known) < _FEW_PRB
    return [_FEW_GRANTS] if is_few else []
