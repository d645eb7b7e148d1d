"""Catching results that no link gives: a logger's glitches, and units that were mistaken."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.traces.trace import (
    EARLIEST_UNIX_TIME_S,
    Floats,
    Origin,
    Trace,
    plausible_link_fields,
)

# The highest sample in the public sets is 3.6 Gbit/s, on 5G.
MAX_RADIO_MBPS = 10_000.0
_SPIKE_MBPS, _SPIKE_RATIO = 1_000.0, 50
_MAX_GLITCH_SHARE = 0.1
_SHORTEST_TRACE_S = 0.1
_USUAL_MEAN_MBPS = (0.02, 2_000.0)
# A median of 200 is a good mobile link in Mbit/s, and in kbit/s a poor one that still plays video.
_ONLY_MBPS = (0.02, 200.0)
_ONLY_SECONDS_STEP, _ROWS_TO_JUDGE_STEPS = 100.0, 5
UNITS_REMEDY = "name the units in a header such as time_ms,rate_kbps, or with --columns"


def find_glitches(rate_mbps: Floats) -> NDArray[np.bool_]:
    """Rates that no radio gives, and gigabit spikes far above all else in the trace."""
    glitches = rate_mbps > MAX_RADIO_MBPS
    high = rate_mbps > _SPIKE_MBPS
    if 0 < high.sum() <= max(1, len(rate_mbps) // 100) and (rate_mbps[~high] > 0).sum() > 1:
        glitches |= high & (rate_mbps > _SPIKE_RATIO * np.nanmax(rate_mbps[~high]))
    return glitches


def only_mbps_fits(values: Floats) -> bool:
    """Whether rates without a unit make sense as Mbit/s, and as nothing else."""
    positive = values[values > 0]
    if not len(positive):
        return True
    return bool(_ONLY_MBPS[0] <= np.median(positive, overwrite_input=True) < _ONLY_MBPS[1])


def only_seconds_fit(times: Floats) -> bool:
    """Likewise for sorted times: 0, 1000, 2000 and so on may be milliseconds."""
    if len(times) < _ROWS_TO_JUDGE_STEPS or times[0] >= EARLIEST_UNIX_TIME_S:
        return True
    steps = np.diff(times[:1000])
    return not steps.any() or bool(np.median(steps[steps > 0]).round(3) < _ONLY_SECONDS_STEP)


def checked_trace(
    name: str,
    trace_format: str,
    period_s: Floats,
    rate_mbps: Floats,
    link: Mapping[str, Floats] | None = None,
    *,
    start_s: float | None = None,
    lead_in_s: float = 0.0,
    rows: int | None = None,
    dropped: Mapping[str, int] | None = None,
    columns: Mapping[str, Origin],
    notes: Sequence[str] = (),
    units_are_certain: bool = False,
) -> Trace:
    """A trace without its glitches. Raises InputError if it is absurd as a whole.

    Where the `units_are_certain`, it may be a wired link's, and so faster than any radio.
    """
    link, left_out, notes = dict(link or {}), Counter(dropped or {}), list(notes)
    glitches = find_glitches(rate_mbps)
    if (count := int(glitches.sum())) > max(1, _MAX_GLITCH_SHARE * len(glitches)) or glitches.all():
        if count and not units_are_certain:
            raise InputError(
                f"{name}: rates reach {rate_mbps.max():g} Mbit/s, which no radio gives; "
                f"{UNITS_REMEDY}"
            )
    elif count:
        period_s, rate_mbps = period_s[~glitches], rate_mbps[~glitches]
        link = {field: values[~glitches] for field, values in link.items()}
        left_out["samples with an impossible rate"] = count
        rows = rows and rows - count
    if "mac_rate_mbps" in link:
        mac_mbps = link["mac_rate_mbps"]
        link["mac_rate_mbps"] = np.where(mac_mbps > MAX_RADIO_MBPS, np.nan, mac_mbps)
    link = plausible_link_fields(link)
    with np.errstate(over="ignore"):
        duration_s = period_s.sum()
    if 0 < duration_s < _SHORTEST_TRACE_S and not units_are_certain:
        raise InputError(
            f"{name}: the trace would last only {1000 * duration_s:.2g} ms, so its times cannot "
            f"be in {columns['time'].unit}; {UNITS_REMEDY}"
        )
    trace = Trace(
        name,
        trace_format,
        period_s,
        rate_mbps,
        link,
        float(start_s) if start_s and start_s >= EARLIEST_UNIX_TIME_S else None,
        lead_in_s,
        dropped=+left_out,
        rows=rows,
        columns={key: each for key, each in columns.items() if key in ("time", "rate", *link)},
        notes=tuple(notes),
    )
    return trace if units_are_certain else _with_doubts(trace)


def _with_doubts(trace: Trace) -> Trace:
    if _USUAL_MEAN_MBPS[0] <= trace.mean_mbps <= _USUAL_MEAN_MBPS[1]:
        return trace
    doubt = f"few links have a mean rate of {trace.mean_mbps:.4g} Mbit/s; if it is wrong, "
    return replace(trace, notes=(*trace.notes, doubt + UNITS_REMEDY))
