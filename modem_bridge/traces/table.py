"""Delimited text with a header, found below any title or comment rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.cells import (
    CellError,
    check_points_are_decimal,
    in_seconds,
    parse_numbers,
    parse_times_s,
)
from modem_bridge.traces.trace import Floats

DELIMITERS = ",;\t|"
MAX_ROWS_ABOVE_HEADER = 20
_HEADER_SEARCH_CHARACTERS = 2**18
_COMMENT = re.compile(r"#(?!(N/A|[A-Z/0]+[!?])$)")  # but not a spreadsheet's #DIV/0!


def column_key(title: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", title.lower())


@dataclass(frozen=True)
class Header:
    keys: list[str]
    delimiter: str
    line: int


def header_candidates(text: str) -> Iterator[Header]:
    lines = text[:_HEADER_SEARCH_CHARACTERS].split("\n")[: MAX_ROWS_ABOVE_HEADER + 1]
    for number, line in enumerate(lines, start=1):
        for delimiter in DELIMITERS:
            if delimiter in line:
                yield Header([column_key(t) for t in line.split(delimiter)], delimiter, number)


class Table:
    """The wanted columns of a file. Others, such as position and cell id, are never kept."""

    def __init__(self, name: str, text: str, header: Header, wanted: Callable[[str], bool]) -> None:
        self.name = name
        self.dropped: Counter[str] = Counter()
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        self._comma_is_decimal = True if header.delimiter == ";" else None
        self._lines: list[int] = []
        places = {key: place for place, key in enumerate(header.keys) if wanted(key)}
        self._columns: dict[str, list[str]] = {key: [] for key in places}
        for line, row in self._rows(text, header):
            if len(row) <= max(places.values()):
                self.dropped["rows cut short"] += 1
                continue
            if any(cell.strip() for cell in row[len(header.keys) :]):
                raise InputError(
                    f"{name}: line {line} has more cells than the header; "
                    "quote numbers that hold a comma, or separate cells with semicolons"
                )
            self._lines.append(line)
            for key, place in places.items():
                self._columns[key].append(row[place])

    def _rows(self, text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
        below_header = islice(io.StringIO(text), header.line, None)
        reader = csv.reader(below_header, delimiter=header.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                if "".join(row).strip() and not _COMMENT.match(row[0]):
                    yield header.line + reader.line_num, row
        except csv.Error as error:
            line = header.line + reader.line_num
            raise InputError(f"{self.name}: line {line}: {error}; check its quotes") from error

    @property
    def keys(self) -> Collection[str]:
        return self._columns.keys()

    def sort_by_time(self, key: str, s_per_unit: float = 1.0) -> Floats:
        """Put rows in time order, drop those without a time (summaries), and give the times."""
        times_s = self._parse(key, parse_times_s)
        timed = np.flatnonzero(~np.isnan(times_s))
        if not len(timed):
            raise InputError(
                f"{self.name}: the trace is empty: no row has a time in column {key}; "
                "times must be seconds, or dates with seconds"
            )
        self.dropped["rows without a time"] += len(times_s) - len(timed)
        order = timed[np.argsort(times_s[timed], kind="stable")].tolist()
        self._lines = [self._lines[row] for row in order]
        self._columns = {k: [cells[row] for row in order] for k, cells in self._columns.items()}
        are_dates = bool(re.search(r":|\d[ _T]\d+\.\d\d\.", self._columns[key][0]))
        return in_seconds(times_s[order] * (1.0 if are_dates else s_per_unit))

    def numbers(self, key: str) -> Floats:
        """All NaN if the file lacks the column."""
        if key not in self._columns:
            return np.full(len(self._lines), np.nan)
        return self._parse(key, parse_numbers)

    def words(self, key: str) -> list[str]:
        return [cell.strip().lower() for cell in self._columns.get(key, [""] * len(self._lines))]

    def _parse(self, key: str, parse: Callable[..., Floats]) -> Floats:
        try:
            if self._comma_is_decimal:
                check_points_are_decimal(self._columns[key])
            return parse(self._columns[key], comma_is_decimal=self._comma_is_decimal)
        except CellError as error:
            line = self._lines[error.index]
            raise InputError(f"{self.name}: line {line}, column {key}: {error}") from error
