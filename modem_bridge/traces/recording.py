"""Our own recordings: CSV, a row a second, each stamped at its end. See docs/storage.md."""

import math
from collections.abc import Mapping

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.sample import COUNTER_FIELD, FIELD_RANGES
from modem_bridge.text import Text
from modem_bridge.traces.app_traffic import on_off_notes
from modem_bridge.traces.idle import idle_periods
from modem_bridge.traces.table import Header, Table, column_key
from modem_bridge.traces.trace import EARLIEST_UNIX_TIME_S, Floats, Trace, plausible_link_fields

FORMAT = "linkwise"
FORMAT_VERSION = 1
LINK_COLUMNS = tuple(name for name in FIELD_RANGES if name != COUNTER_FIELD)
# The version is a column, which a spreadsheet keeps as it would not keep a comment.
COLUMNS = ("linkwise_format", "time_s", "period_s", "throughput_mbps", "loaded", *LINK_COLUMNS)
HEADER = ",".join(COLUMNS)
_SYNTHETIC = "synthetic"
_VERSION, _TIME, _PERIOD, _RATE, _LOADED = map(column_key, COLUMNS[:5])


def format_row(
    end_s: float, period_s: float, rate_mbps: float | None, loaded: bool, link: Mapping[str, float]
) -> str:
    numbers = period_s, rate_mbps, int(loaded), *map(link.get, LINK_COLUMNS)
    cells = ("" if number is None or math.isnan(number) else f"{number:.6g}" for number in numbers)
    return f"{FORMAT_VERSION},{end_s:.6f},{','.join(cells)}"


def format_trace(trace: Trace) -> str:
    """Times count from the trace's start. One that is no measurement gets a column to say so."""
    rows = (
        format_row(end_s, period_s, rate_mbps, True, dict(zip(trace.link, link, strict=True)))
        for end_s, period_s, rate_mbps, *link in zip(
            trace.period_s.cumsum(),
            trace.period_s,
            trace.rate_mbps,
            *trace.link.values(),
            strict=True,
        )
    )
    if trace.synthetic:
        return "\n".join([f"{HEADER},{_SYNTHETIC}", *(f"{row},1" for row in rows), ""])
    return "\n".join([HEADER, *rows, ""])


def matches(header: Header) -> bool:
    return _VERSION in header.keys


def read(name: str, text: str | Text, header: Header) -> Trace:
    table = Table(name, text, header, {*map(column_key, COLUMNS), _SYNTHETIC}.__contains__)
    if (table.numbers(_VERSION) > FORMAT_VERSION).any():
        raise InputError(f"{name}: recorded by a newer release; upgrade Linkwise")
    if missing := [column for column in COLUMNS[:5] if column_key(column) not in table.keys]:
        raise InputError(f"{name}: the recording lacks its column {missing[0]}; restore it")
    ends_s = table.sort_by_time(_TIME)
    period_s, rate_mbps = table.numbers(_PERIOD), table.rates_mbps(_RATE)
    measured = (period_s > 0) & ~np.isnan(rate_mbps) & (np.diff(ends_s, prepend=-np.inf) > 0)
    idle = idle_periods(table.numbers(_LOADED) != 1, np.where(measured, period_s, 0))
    used = measured & ~idle
    if not used.any():
        raise InputError(
            f"{name}: the link was never loaded, so its capacity is unknown; "
            "record again while a download runs"
        )
    table.dropped["rows with a repeated time or no rate"] += int((~measured).sum())
    table.dropped["rows when the link was not loaded"] += int((measured & idle).sum())
    link: dict[str, Floats] = {}
    for column in LINK_COLUMNS:
        link |= plausible_link_fields({column: table.numbers(column_key(column))[used]})
    return Trace(
        name,
        FORMAT,
        period_s[used],
        rate_mbps[used],
        link,
        float(ends_s[0]) if ends_s[0] >= EARLIEST_UNIX_TIME_S else None,
        dropped=+table.dropped,
        synthetic=bool((table.numbers(_SYNTHETIC) == 1).any()),
        columns=table.origins(time=_TIME, rate=_RATE, **{each: column_key(each) for each in link}),
        notes=tuple(on_off_notes(period_s[measured], rate_mbps[measured])),
    )
