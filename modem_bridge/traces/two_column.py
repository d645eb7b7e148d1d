"""The field's plain format: `time_s rate_mbps`, the rate holding for the period that ends then."""

import re
from dataclasses import replace

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.bare_rows import read_bare_rows, split_cells
from modem_bridge.traces.cells import in_seconds, is_number
from modem_bridge.traces.trace import EARLIEST_UNIX_TIME_S, Floats, Trace

FORMAT = "two-column"
# Published traces start up to 50 s after zero. A later start is a clock reading, not a lead-in.
_MAX_LEAD_IN_S = 100.0
# A header may name other units than seconds and Mbit/s.
_MBPS_PER_UNIT = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_RATE_UNIT = re.compile(r"(?<![a-z])([kmg]?)(bps|bits?[/_]s|b[/_]s)(?![a-z])", re.IGNORECASE)
_BYTE_UNIT = re.compile(r"(?i:byte)|[kKMG]B([/_]s|ps)")
_S_PER_UNIT = {"m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_TIME_UNIT = re.compile(
    rf"(?<![a-z])({'|'.join(_S_PER_UNIT)})s(ec|econds)?(?![a-z])", re.IGNORECASE
)


def read(name: str, text: str) -> Trace | None:
    """None if the text does not begin like this format."""
    rows = read_bare_rows(name, text, 2, "a time and a rate")
    if rows is None:
        return None
    (times_s, rate_mbps), headings = rows.columns, rows.headings
    rows.require(rate_mbps >= 0, "the rate must be a number, zero or more")
    s_per_unit, mbps_per_unit = _units(name, headings[-1] if headings else "")
    trace = _trace(name, in_seconds(times_s * s_per_unit), rate_mbps * mbps_per_unit)
    untimed = sum(len(cells) == 2 and is_number(cells[1]) for cells in map(split_cells, headings))
    return replace(trace, dropped={"rows without a time": untimed}) if untimed else trace


def _units(name: str, header: str) -> tuple[float, float]:
    if _BYTE_UNIT.search(header):
        raise InputError(f"{name}: the header gives rates in bytes; convert them to Mbit/s")
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header)  # rateKbps
    time_unit, rate_unit = _TIME_UNIT.search(words), _RATE_UNIT.search(words)
    return (
        _S_PER_UNIT[time_unit[1].lower()] if time_unit else 1.0,
        _MBPS_PER_UNIT[rate_unit[1].lower()] if rate_unit else 1.0,
    )


def _trace(name: str, times_s: Floats, rate_mbps: Floats) -> Trace:
    order = np.argsort(times_s, kind="stable")
    start_s = float(times_s.min())
    return Trace(
        name,
        FORMAT,
        np.diff(times_s[order]),
        rate_mbps[order][1:],
        recorded_at_s=start_s if start_s >= EARLIEST_UNIX_TIME_S else None,
        lead_in_s=start_s if 0 <= start_s <= _MAX_LEAD_IN_S else 0.0,
        rows=len(times_s),
    )
