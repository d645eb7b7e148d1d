"""The columns of delimited text, as numbers in our units and in time order."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces.bare_rows import MAX_ROWS_ABOVE_HEADER, check_line_count
from modem_bridge.traces.cells import (
    ambiguous_mark,
    check_points_are_decimal,
    find_possible_thousands,
    parse_clock,
    parse_numbers,
    read_by_size,
    split_units,
)
from modem_bridge.traces.dates import parse_dates_s
from modem_bridge.traces.headers import DELIMITERS, Header, header_candidates
from modem_bridge.traces.packed import CellError, Cells
from modem_bridge.traces.resample import separate_runs
from modem_bridge.traces.rows import RowSplitter
from modem_bridge.traces.titles import column_key, understand
from modem_bridge.traces.trace import Floats, Origin
from modem_bridge.traces.units import mbps_per, rate_unit_name, seconds_per, time_unit_name

__all__ = [
    "DELIMITERS",
    "MAX_ROWS_ABOVE_HEADER",
    "Header",
    "Table",
    "column_key",
    "header_candidates",
]

DATES, IN_CELLS = "dates", "the unit in each cell"
_IMPLAUSIBLY_LOW_MBPS = 0.1
_DECIBELS = {"db": 1.0, "dbm": 1.0}


class Table:
    """The wanted columns of a file. Others, such as position and cell id, are never kept."""

    def __init__(
        self, name: str, text: str | Text, header: Header, wanted: Callable[[str], bool]
    ) -> None:
        self.name = name
        self.units: dict[str, str] = {}  # by key, of the times and rates that have been read
        self.backward_share = 0.0  # of the steps from row to row, before they were sorted
        self._header = header
        self._places = {key: place for place, key in enumerate(header.keys) if wanted(key)}
        self._columns = {key: Cells() for key in self._places}
        self._order: NDArray[np.intp] | None = None  # None while that is the file's own
        text = Text.of(text)
        check_line_count(name, text)
        splitter = RowSplitter(name, header, list(self._places.values()))
        self.dropped = splitter.dropped
        lines = [np.empty(0, np.int32)]
        for batch, numbers in splitter.batches(text):
            lines.append(numbers)
            for column, cells in zip(self._columns.values(), batch, strict=True):
                column.extend(cells)
        self._lines = np.concatenate(lines)

    @property
    def keys(self) -> Collection[str]:
        return self._places.keys()

    def origins(self, **keys: str | Iterable[str]) -> dict[str, Origin]:
        """For each quantity, the title and unit of those of its columns that the file has."""
        origins = {}
        for quantity, choices in keys.items():
            choices = [choices] if isinstance(choices, str) else choices
            if found := [key for key in choices if key in self._places]:
                units = dict.fromkeys(self.units.get(key, "") for key in found)
                titles = ", ".join(map(self._header.title, found))
                origins[quantity] = Origin(titles, ", ".join(filter(None, units)))
        return origins

    def prefix_cells(self, key: str, other_key: str) -> None:
        """Puts the other column's cell before each, as a date before a time of day."""
        joined = Cells()
        for (_, befores), (_, cells) in zip(
            self._columns[other_key].chunks(), self._columns[key].chunks(), strict=True
        ):
            pairs = zip(befores.split("\n"), cells.split("\n"), strict=True)
            joined.extend(list(map(" ".join, pairs)))
        self._columns[key] = joined

    def sort_by_time(
        self, key: str, s_per_unit: float | None = None, *, runs_may_overlap: bool = False
    ) -> Floats:
        """Put rows in time order, drop those without a time (summaries), and give the times.

        Unless it is given, the unit is the cells' or the title's own, or else seconds.
        """
        with self._naming_cells(key):
            times_s = self._times_s(key, s_per_unit)
        timed = ~np.isnan(times_s)
        if not timed.any():
            raise InputError(
                f"{self.name}: the trace is empty: no row has a time in column "
                f"{self._header.title(key)}; times must be numbers, or like 2024-03-05 09:15:00"
            )
        if not timed.all():
            self.dropped["rows without a time"] += int((~timed).sum())
            self._order, times_s = np.flatnonzero(timed), times_s[timed]
            self._forget_untimed_rows(timed)
        if self.units[key] != DATES:
            times_s, unit = read_by_size(times_s)
            self.units[key] = unit or self.units[key]
        if runs_may_overlap:
            separate_runs(times_s)
        if (falls := times_s[1:] < times_s[:-1]).any():
            self.backward_share = float(falls.mean())
            order = np.argsort(times_s, kind="stable")
            self._order = order if self._order is None else self._order[order]
            times_s = times_s[order]
        return times_s

    def _times_s(self, key: str, s_per_unit: float | None) -> Floats:
        cells = self._columns.pop(key)
        if (dates_s := parse_dates_s(cells)) is not None:
            self.units[key] = DATES
            return dates_s
        factor = s_per_unit or self._title_unit(key, "s_per_unit") or 1.0
        self.units[key] = time_unit_name(factor)
        cells, factors = self._with_units(key, cells, seconds_per, factor)
        if factor < 1 and (index := find_possible_thousands(cells)) is not None:
            raise ambiguous_mark(cells, index)
        times = parse_clock(cells, self._comma_is_decimal(cells))
        with np.errstate(over="ignore"):
            times *= factors
        return times.clip(-1e300, 1e300, out=times)

    def _forget_untimed_rows(self, timed: NDArray[np.bool_]) -> None:
        """Their other cells may hold anything: a repeated header, a unit, a remark."""
        for key, cells in self._columns.items():
            kept = Cells()
            for first, chunk in cells.chunks():
                texts = chunk.split("\n")
                for place in np.flatnonzero(~timed[first : first + len(texts)]):
                    texts[place] = ""
                kept.extend(texts)
            self._columns[key] = kept

    def rates_mbps(
        self, key: str, mbps_per_unit: float | None = None, *, usual_mbps: float = 1.0
    ) -> Floats:
        """Unless it is given, the unit is the cells' or the title's own, or else the usual one.

        All NaN if the file lacks the column. It can be asked for only once.
        """
        if key not in self._columns:
            return self.numbers(key)
        factor = mbps_per_unit or self._title_unit(key, "mbps_per_unit") or usual_mbps
        self.units[key] = rate_unit_name(factor)
        with self._naming_cells(key):
            cells, factors = self._with_units(key, self._columns.pop(key), mbps_per, factor)
            values = parse_numbers(cells, comma_is_decimal=self._comma_is_decimal(cells))
            # In kbit/s, 3.250 is likely 3250: as a decimal it would be too slow for any video.
            if factor < 1 and (index := find_possible_thousands(cells)) is not None:
                is_low = values[index] * factor < _IMPLAUSIBLY_LOW_MBPS
                if is_low or self._header.delimiter == ";":
                    raise ambiguous_mark(cells, index)
        with np.errstate(over="ignore"):
            values /= 1 / factors  # exact for kbit/s, as a product with 0.001 is not
        return self._in_order(values)

    def take_units_from(self, key: str, unit_key: str) -> None:
        """For a table that gives each rate's unit in a column of its own."""
        self.prefix_cells(unit_key, key)
        if split_units(self._columns[unit_key], mbps_per):
            self._columns[key] = self._columns[unit_key]

    def numbers(self, key: str) -> Floats:
        """All NaN if the file lacks the column."""
        if key not in self._columns:
            return np.full(len(self._lines if self._order is None else self._order), np.nan)
        cells = self._columns[key]
        with self._naming_cells(key):
            if in_decibels := split_units(cells, lambda unit: _DECIBELS.get(unit.lower())):
                cells = in_decibels[0]
            values = parse_numbers(cells, comma_is_decimal=self._comma_is_decimal(cells))
        return self._in_order(values)

    def words(self, key: str) -> list[str]:
        cells = self._columns.get(key) or [""] * len(self._lines)
        lowered = {cell: cell.lower().rstrip(".") for cell in set(cells)}
        words = list(map(lowered.__getitem__, cells))
        return words if self._order is None else [words[row] for row in self._order.tolist()]

    def holds(self, key: str, test: Callable[[str], bool]) -> NDArray[np.bool_]:
        """For each row, whether its word passes. Each distinct word is tested once."""
        words = self.words(key)
        passes = {word: test(word) for word in set(words)}
        return np.fromiter(map(passes.__getitem__, words), bool, len(words))

    def refuse_rows(self, are_faulty: NDArray[np.bool_], problem: str) -> None:
        if are_faulty.any():
            lines = self._lines if self._order is None else self._lines[self._order]
            raise InputError(f"{self.name}: line {lines[are_faulty].min()}: {problem}")

    def _in_order(self, values: Floats) -> Floats:
        return values if self._order is None else values[self._order]

    def _title_unit(self, key: str, kind: str) -> float | None:
        title = self._header.title(key)
        if understand(title).has_unclear_unit:
            raise InputError(
                f"{self.name}: the unit of column {title!r} is not understood; write it like "
                "kbit/s, MB/s or ms, or give it with --columns time=COLUMN:UNIT,rate=COLUMN:UNIT"
            )
        return getattr(understand(title), kind)

    def _with_units(
        self, key: str, cells: Cells, factor_of: Callable[[str], float | None], factor: float
    ) -> tuple[Cells, Floats | float]:
        if not (split := split_units(cells, factor_of)):
            return cells, factor
        self.units[key] = IN_CELLS
        return split[0], np.nan_to_num(split[1], nan=factor)

    def _comma_is_decimal(self, cells: Cells) -> bool | None:
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        if self._header.delimiter == ";":
            check_points_are_decimal(cells)
            return True
        return True if len(self._header.keys) == 2 and self._header.delimiter != "," else None

    @contextmanager
    def _naming_cells(self, key: str) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            line, title = self._lines[error.index], self._header.title(key)
            raise InputError(f"{self.name}: line {line}, column {title}: {error}") from error
