"""Any table, through a mapping such as `time=stamp:ms,rate=down:kbps,mcs=MCS,delay_s=1`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces import two_column
from modem_bridge.traces.app_traffic import few_grants_notes, on_off_notes
from modem_bridge.traces.dates import is_day, is_moment
from modem_bridge.traces.plausible import checked_trace, only_mbps_fits, only_seconds_fit
from modem_bridge.traces.recording import LINK_COLUMNS
from modem_bridge.traces.resample import last_known, mean_of_repeats, periods_between
from modem_bridge.traces.table import DATES, IN_CELLS, Header, Table
from modem_bridge.traces.titles import column_key, understand
from modem_bridge.traces.trace import Floats, Trace, plausible_link_fields
from modem_bridge.traces.units import mbps_per, seconds_per

FORMAT = "csv"
_TIME_UNITS = seconds_per, "s, ms, us, ns, min, h, days"
_RATE_UNITS = mbps_per, "bps, kbps, Mbps, Gbps and the like, with a capital B for bytes"
_UNITS: dict[str, tuple[Callable[[str], float | None], str]] = {
    "time": _TIME_UNITS,
    **dict.fromkeys(("rate", "mac_rate_mbps", "phy_rate_mbps"), _RATE_UNITS),
}
_UNIT_COLUMNS = ("unit", "units")


@dataclass(frozen=True)
class ColumnMap:
    """Per field, the column's key and the factor to our unit. A row is stamped at its end.

    A factor of None leaves the unit to the column's title and cells.
    """

    columns: Mapping[str, tuple[str, float | None]]
    delay_s: float = 0.0  # for radio columns that are stamped before they are known
    # True if we chose the columns by their titles. A unit that is in doubt is then refused, and
    # the first row only starts the clock. Otherwise that row counts for one usual period.
    is_inferred: bool = False

    def matches(self, header: Header) -> bool:
        return all(key in header.keys for key, _ in self.columns.values())

    def read(self, name: str, text: str | Text, header: Header) -> Trace:
        table = self._table(name, text, header)
        is_pair = self.is_inferred and len(list(filter(None, header.keys))) == 2
        is_pair &= not any(map(is_moment, header.first_row))
        time_key, s_per_unit = self.columns["time"]
        stamps_s = table.sort_by_time(time_key, s_per_unit, runs_may_overlap=not is_pair)
        values = {
            field: table.rates_mbps(key, factor) if field in _UNITS else table.numbers(key)
            for field, (key, factor) in self.columns.items()
            if field != "time"
        }
        logged_mbps = values.pop("rate")
        table.refuse_rows(logged_mbps < 0, "the rate must be a number, zero or more")
        notes = self._assumptions(table, header, stamps_s, logged_mbps)
        columns = table.origins(**{field: key for field, (key, _) in self.columns.items()})
        dropped = table.dropped
        del table  # its cells take as much memory as the file
        if is_pair:
            return two_column.as_trace(name, stamps_s, logged_mbps, dropped, columns, notes)

        ends_s, rate_mbps = mean_of_repeats(stamps_s, logged_mbps)
        period_s, dropped["gaps in logging"] = periods_between(ends_s)
        dropped["rows with a repeated time or no rate"] += len(stamps_s) - len(ends_s)
        max_age_s = max(1.0, float(period_s[0])) if len(period_s) else 0.0
        known_at_s = stamps_s + self.delay_s if self.delay_s else stamps_s
        first = int(self.is_inferred)
        link = {
            field: last_known(known_at_s, column, ends_s, max_age_s)[first:]
            for field, column in plausible_link_fields(values).items()
        }
        return checked_trace(
            name,
            FORMAT,
            period_s[first:],
            rate_mbps[first:],
            link,
            start_s=stamps_s[0],
            rows=len(ends_s),
            dropped=dropped,
            columns=columns,
            notes=notes + (on_off_notes(period_s, rate_mbps) or few_grants_notes(link.get("prb"))),
        )

    def _table(self, name: str, text: str | Text, header: Header) -> Table:
        keys = [key for key, _ in self.columns.values()]
        for key in keys:
            if header.keys.count(key) > 1:
                raise InputError(f"{name}: two columns are both named like {key!r}; rename one")
            if keys.count(key) > 1 and key in (self.columns["time"][0], self.columns["rate"][0]):
                raise InputError(f"columns: {key!r} is given for two fields; give each its own")
        first_row = dict(zip(header.keys, header.first_row, strict=False))
        time_key, rate_key = self.columns["time"][0], self.columns["rate"][0]
        day_keys = [key for key, cell in first_row.items() if is_day(cell) and key not in keys][:1]
        if not is_moment(f"2000-01-01 {first_row.get(time_key)}"):
            day_keys = []
        unit_keys = [key for key in _UNIT_COLUMNS if key in header.keys and key not in keys][:1]
        table = Table(name, text, header, {*keys, *day_keys, *unit_keys}.__contains__)
        for key in day_keys:
            table.prefix_cells(time_key, key)
        for key in unit_keys:
            table.take_units_from(rate_key, key)
        return table

    def _assumptions(
        self, table: Table, header: Header, stamps_s: Floats, rate_mbps: Floats
    ) -> list[str]:
        """Notes on what neither the file nor the user has said."""
        (time_key, s_per_unit), (rate_key, mbps) = self.columns["time"], self.columns["rate"]
        time, rate = header.title(time_key), header.title(rate_key)
        time_is_bare = not (s_per_unit or understand(time).s_per_unit)
        notes, doubts = [], []
        time_is_bare &= table.units[time_key] not in (DATES, IN_CELLS)
        # A title such as "hours" may as well head lengths, which come in no order.
        is_vague = understand(time).time_rank < 3 and table.units[time_key] != DATES
        if self.is_inferred and is_vague and table.backward_share > 0.1:
            doubts.append(f"column {time!r} does not rise as a time would")
        if time_is_bare and not only_seconds_fit(stamps_s):
            doubts.append(f"column {time!r} gives no unit, and may be in s or ms")
        if not (mbps or understand(rate).mbps_per_unit or table.units[rate_key] == IN_CELLS):
            if only_mbps_fits(rate_mbps):
                notes.append(f"column {rate!r} gives no unit; Mbit/s is assumed, as only that fits")
            else:
                doubts.append(f"column {rate!r} gives no unit, and its values do not settle it")
        remedy = f'give --columns "time={time_key}:UNIT,rate={rate_key}:UNIT", as in :ms or :kbps'
        if doubts and self.is_inferred:
            raise InputError(
                f"{table.name}: {doubts[0]}; make its title plain, with its unit, or {remedy}"
            )
        notes += [f"{doubt}; s and Mbit/s are assumed unless you {remedy}" for doubt in doubts]
        if self.is_inferred and understand(rate).is_uplink:
            notes.append(f"the only rate, {rate!r}, seems to be the uplink's")
        return notes


def parse_column_map(spec: str) -> ColumnMap:
    columns, delay_s = {}, 0.0
    for entry in spec.split(","):
        field, _, target = (part.strip() for part in entry.partition("="))
        title, _, unit = target.rpartition(":") if ":" in target else (target, "", "")
        factor_of, known_units = _UNITS.get(field, (lambda _: None, "none"))
        if field == "delay_s":
            delay_s = _delay_s(target)
        elif field not in (*_UNITS, *LINK_COLUMNS) or not column_key(title):
            choices = ", ".join(["time", "rate", *LINK_COLUMNS, "delay_s"])
            raise InputError(f"columns: got {entry!r}; give FIELD=COLUMN[:UNIT] with {choices}")
        elif unit and not factor_of(unit):
            raise InputError(f"columns: {unit!r} is no unit of {field}; it takes {known_units}")
        else:
            columns[field] = column_key(title), factor_of(unit)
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


def link_columns(header: Header) -> dict[str, tuple[str, float | None]]:
    """The radio's columns, by our names with or without their units."""
    fields = {understand(field).key: field for field in LINK_COLUMNS} | {"snr": "sinr_db"}
    found = zip(header.without_units().keys, header.keys, strict=True)
    columns: dict[str, tuple[str, float | None]] = {}
    for name, key in found:
        field = fields.get(name, "")
        has_unit = field not in _UNITS or understand(header.title(key)).mbps_per_unit
        is_better = field not in columns or key == column_key(field)
        if field and has_unit and is_better and header.keys.count(key) == 1:
            columns[field] = key, None
    return {field: columns[field] for field in LINK_COLUMNS if field in columns}


def map_of_own_names(header: Header, fewest_columns: int = 3) -> ColumnMap | None:
    """A table whose columns bear our names needs no mapping."""
    rate_keys = [key for key in ("ratembps", "throughputmbps") if key in header.keys]
    width = len(list(filter(None, header.keys)))
    if "times" not in header.keys or not rate_keys or width < fewest_columns:
        return None
    return ColumnMap({"time": ("times", 1.0), "rate": (rate_keys[0], 1.0), **link_columns(header)})
