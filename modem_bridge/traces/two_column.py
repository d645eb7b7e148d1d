"""The field's plain format: `time_s rate_mbps`, the rate holding for the period that ends then."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces.app_traffic import on_off_notes
from modem_bridge.traces.bare_rows import read_bare_rows, split_cells
from modem_bridge.traces.cells import is_number, read_by_size
from modem_bridge.traces.plausible import UNITS_REMEDY, checked_trace, only_seconds_fit
from modem_bridge.traces.titles import understand
from modem_bridge.traces.trace import Floats, Origin, Trace
from modem_bridge.traces.units import rate_unit_name, seconds_per, spaced, time_unit_name

FORMAT = "two-column"
# Published traces start up to 50 s after zero. A later start is a clock reading, not a lead-in.
_MAX_LEAD_IN_S = 100.0
_ROWS_TO_JUDGE_ORDER = 5
_QUANTITY = re.compile(r"\d[\d.,]* ?[^\s,;]+")  # as in "capped at 500 kbit/s"
_TIME_UNIT = re.compile(r"(?:\btimes?\w* in |[(\[_])([^\W\d_]+)|\b(ms|millis\w*)\b", re.IGNORECASE)


def read(name: str, text: str | Text) -> Trace | None:
    """None if the text does not begin like this format. Files with a header go to `plain_names`."""
    text = Text.of(text)
    rows = read_bare_rows(name, text, 2, "a time and a rate")
    if rows is None:
        return None
    times_s, rate_mbps = rows.columns
    rows.require(np.abs(times_s) < 1e30, "the time must be a number")
    rows.require((rate_mbps >= 0) & (rate_mbps < 1e30), "the rate must be a number, zero or more")
    _check_column_order(name, times_s, rate_mbps)
    untimed = sum(len(row) == 2 and is_number(row[1]) for row in map(split_cells, rows.headings))
    above = text.head.split("\n", int(rows.lines[0]) - 1)[:-1]
    del rows
    s_per_unit, mbps_per_unit = _units_mentioned(name, above)
    times_s *= s_per_unit or 1
    rate_mbps *= mbps_per_unit or 1
    times_s, time_unit = read_by_size(times_s)
    if (times_s[1:] < times_s[:-1]).any():
        order = np.argsort(times_s, kind="stable")
        times_s, rate_mbps = times_s[order], rate_mbps[order]
    columns = {
        "time": Origin("column 1", time_unit or time_unit_name(s_per_unit or 1)),
        "rate": Origin("column 2", rate_unit_name(mbps_per_unit or 1)),
    }
    notes = []
    if not (s_per_unit or only_seconds_fit(times_s)):
        notes.append(f"the rows are minutes apart; if the times are not seconds, {UNITS_REMEDY}")
    return as_trace(name, times_s, rate_mbps, {"rows without a time": untimed}, columns, notes)


def _check_column_order(name: str, first: Floats, second: Floats) -> None:
    if len(first) < _ROWS_TO_JUDGE_ORDER or not (second[1:] > second[:-1]).all():
        return
    if (first[1:] < first[:-1]).any() and (first[1:] > first[:-1]).any():
        raise InputError(
            f"{name}: the second column rises like a time and the first does not; "
            "swap them, or give --columns time=2,rate=1"
        )


def _units_mentioned(name: str, lines: Sequence[str]) -> tuple[float | None, float | None]:
    """A title or a comment may say "rates in kbit/s"."""
    s_per_unit = mbps_per_unit = None
    for line in lines:
        words = _QUANTITY.sub(" ", spaced(line[:200]))
        if (title := understand(words)).has_rate_unit:
            if title.has_unclear_unit:
                raise InputError(f"{name}: the unit in {line[:40]!r} is unclear; {UNITS_REMEDY}")
            mbps_per_unit = title.mbps_per_unit
        if title.has_rate_unit or "time" in words.lower():
            units = (seconds_per(found[1] or found[2]) for found in _TIME_UNIT.finditer(words))
            s_per_unit = next(filter(None, units), s_per_unit)
    return s_per_unit, mbps_per_unit


def as_trace(
    name: str,
    times_s: Floats,
    rate_mbps: Floats,
    dropped: Mapping[str, int],
    columns: Mapping[str, Origin],
    notes: Sequence[str],
) -> Trace:
    """From rows in time order. One without a rate is left out, with its period."""
    start_s, rows = float(times_s[0]), len(times_s)
    period_s, rate_mbps = np.diff(times_s), rate_mbps[1:]
    if missing := int(np.isnan(rate_mbps).sum()):
        period_s, rate_mbps = period_s[~np.isnan(rate_mbps)], rate_mbps[~np.isnan(rate_mbps)]
    return checked_trace(
        name,
        FORMAT,
        period_s,
        rate_mbps,
        start_s=start_s,
        lead_in_s=start_s if 0 <= start_s <= _MAX_LEAD_IN_S else 0.0,
        rows=rows - missing,
        dropped=Counter(dropped) + Counter({"rows without a rate": missing}),
        columns=columns,
        notes=[*notes, *on_off_notes(period_s, rate_mbps)],
    )
