"""Any CSV, through a mapping such as `time=stamp:ms,rate=down:kbps,mcs=MCS,delay_s=1`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.recording import LINK_COLUMNS
from modem_bridge.traces.resample import last_known, mean_of_repeats, periods_between
from modem_bridge.traces.table import Header, Table, column_key
from modem_bridge.traces.trace import EARLIEST_UNIX_TIME_S, Trace, plausible_link_fields

FORMAT = "csv"
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# Case matters here: B is a byte.
_RATE_UNITS = {
    prefix + unit: factor * bits
    for prefix, factor in {
        "": 1e-6,
        "k": 1e-3,
        "K": 1e-3,
        "m": 1.0,
        "M": 1.0,
        "g": 1e3,
        "G": 1e3,
    }.items()
    for unit, bits in {"bps": 1, "bit/s": 1, "Bps": 8, "B/s": 8}.items()
}
_UNITS = {"time": _TIME_UNITS, "rate": _RATE_UNITS, "mac_rate_mbps": _RATE_UNITS}


@dataclass(frozen=True)
class ColumnMap:
    """Per field, the column's key and the factor to our unit. A row is stamped at its end."""

    columns: Mapping[str, tuple[str, float]]
    delay_s: float = 0.0  # for radio columns that are stamped before they are known

    def matches(self, header: Header) -> bool:
        return all(key in header.keys for key, _ in self.columns.values())

    def read(self, name: str, text: str, header: Header) -> Trace:
        for key, _ in self.columns.values():
            if header.keys.count(key) > 1:
                raise InputError(f"{name}: two columns are both named like {key!r}; rename one")
        table = Table(name, text, header, {key for key, _ in self.columns.values()}.__contains__)
        time_key, s_per_unit = self.columns["time"]
        stamps_s = table.sort_by_time(time_key, s_per_unit)
        values = {
            field: table.numbers(key) * factor
            for field, (key, factor) in self.columns.items()
            if field != "time"
        }
        ends_s, rate_mbps = mean_of_repeats(stamps_s, values.pop("rate"))
        period_s, gaps = periods_between(ends_s)
        max_age_s = max(1.0, float(np.median(period_s))) if len(period_s) else 0.0
        link = {
            field: last_known(stamps_s + self.delay_s, column, ends_s, max_age_s)
            for field, column in plausible_link_fields(values).items()
        }
        table.dropped["rows with a repeated time or no rate"] += len(stamps_s) - len(ends_s)
        table.dropped["gaps in logging"] += gaps
        return Trace(
            name,
            FORMAT,
            period_s,
            rate_mbps,
            plausible_link_fields(link),
            float(stamps_s[0]) if stamps_s[0] >= EARLIEST_UNIX_TIME_S else None,
            dropped=+table.dropped,
        )


def parse_column_map(spec: str) -> ColumnMap:
    columns, delay_s = {}, 0.0
    for entry in spec.split(","):
        field, _, target = (part.strip() for part in entry.partition("="))
        title, _, unit = target.rpartition(":") if ":" in target else (target, "", "")
        units = _UNITS.get(field, {})
        if field == "delay_s":
            delay_s = _delay_s(target)
        elif field not in (*_UNITS, *LINK_COLUMNS) or not column_key(title):
            choices = ", ".join(["time", "rate", *LINK_COLUMNS, "delay_s"])
            raise InputError(f"columns: got {entry!r}; give FIELD=COLUMN[:UNIT] with {choices}")
        elif unit and unit not in units:
            raise InputError(
                f"columns: {unit!r} is no unit of {field}; it takes {', '.join(units) or 'none'}"
            )
        else:
            columns[field] = column_key(title), units.get(unit, 1.0)
    if not {"time", "rate"} <= columns.keys():
        raise InputError("columns: name both time and rate, as in time=stamp:ms,rate=down:kbps")
    return ColumnMap(columns, delay_s)


def _delay_s(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"columns: got delay_s={text}; give seconds, zero or more")


def map_of_own_names(header: Header, fewest_columns: int = 3) -> ColumnMap | None:
    """A table whose columns bear our names needs no mapping."""
    names = {"time": ["time_s"], "rate": ["throughput_mbps", "rate_mbps"]}
    columns = {
        field: (column_key(title), 1.0)
        for field, titles in (names | {name: [name] for name in LINK_COLUMNS}).items()
        for title in titles
        if column_key(title) in header.keys
    }
    wide = len(list(filter(None, header.keys))) >= fewest_columns
    return ColumnMap(columns) if wide and names.keys() <= columns.keys() else None
