"""Finding a table's header row, below any title or comment rows."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from modem_bridge.traces.bare_rows import MAX_ROWS_ABOVE_HEADER, split_cells
from modem_bridge.traces.cells import is_number
from modem_bridge.traces.dates import is_moment
from modem_bridge.traces.titles import column_key, understand
from modem_bridge.traces.units import mbps_per, seconds_per

DELIMITERS = ",;\t|"
SPACES = " "  # as a delimiter: any run of spaces and tabs
_HEADER_SEARCH_CHARACTERS = 2**18
_ROWS_BELOW_HEADER = 30  # in which its first row of data is sought
_MOST_SPACED_COLUMNS = 64


@dataclass(frozen=True)
class Header:
    keys: list[str]
    delimiter: str
    line: int  # its last, which may be a row of units
    titles: list[str] = field(default_factory=list)  # as written, with that row's units
    first_row: list[str] = field(default_factory=list)  # of data; empty if no row fits it
    is_comment: bool = False

    def title(self, key: str) -> str:
        return dict(zip(self.keys, self.titles, strict=False)).get(key, key)

    def without_units(self) -> "Header":
        """For formats that know their columns by name, whichever unit follows it."""
        return replace(self, keys=[understand(title).key for title in self.titles or self.keys])


def _first_lines(text: str) -> list[str]:
    count = MAX_ROWS_ABOVE_HEADER + _ROWS_BELOW_HEADER
    return text[:_HEADER_SEARCH_CHARACTERS].split("\n", count)[:count]


def header_candidates(text: str) -> Iterator[Header]:
    """Each way to read each of the first lines as a header."""
    lines = _first_lines(text)
    for index, line in enumerate(lines[: MAX_ROWS_ABOVE_HEADER + 1]):
        if not re.search(r"[^\W\d]", line):
            continue
        is_comment = line.lstrip().startswith("#")
        for delimiter in DELIMITERS:
            if delimiter in line and (split := _split(lines[index:], delimiter)):
                titles, height = split
                header = _header(titles, delimiter, lines, index + height)
                yield replace(header, is_comment=is_comment)
        if spaced_header := _header_of_bare_rows(lines, index):
            yield replace(spaced_header, is_comment=is_comment)


def header_by_position(text: str) -> Header | None:
    """For a file without titles: its columns go by their numbers, from 1."""
    for index, line in enumerate(_first_lines(text)):
        if re.match(r'[ "]*[-+.]?\d', line):
            delimiter, row = _split_data(line)
            numbers = [str(place) for place in range(1, len(row) + 1)]
            return Header(numbers, delimiter, index, [f"column {n}" for n in numbers], row)
    return None


def _split(lines: list[str], delimiter: str) -> tuple[list[str], int] | None:
    """The first row's cells, and how many lines it takes: a quoted title may hold a line break."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [" ".join(cell.split()) for cell in next(reader, [])], reader.line_num
    except csv.Error:
        return None


def _split_data(line: str) -> tuple[str, list[str]]:
    """The delimiter of a row that no header speaks for, and its cells."""
    line = line.partition("#")[0].strip()
    words = line.split()
    if len(words) > 1 and all(map(is_number, words)) and not re.search(r", | ,", line):
        return SPACES, words
    delimiter = next((each for each in ";\t|," if each in line), SPACES)
    return delimiter, (_split([line.rstrip(delimiter)], delimiter) or ([], 0))[0]


def _is_unit(cell: str) -> bool:
    return bool(mbps_per(cell) or seconds_per(cell))


def _lines_below(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines[start:], start=start + 1):
        if re.search(r"\w", line) and not re.match(r"\s*#(?![A-Z/0]+[!?A])", line):
            yield number, line


def _header(titles: list[str], delimiter: str, lines: list[str], last_line: int) -> Header:
    titles = [titles[0].lstrip("# "), *titles[1:]] if titles else []
    keys, first_row = list(map(column_key, titles)), []
    for number, line in _lines_below(lines, last_line):
        row = line.split() if delimiter == SPACES else (_split([line], delimiter) or ([], 0))[0]
        if re.search(r"\d", line):
            first_row = row if len(row) > 1 else []
            break
        if number > last_line + 1 or not any(map(_is_unit, row)):
            break
        units = dict(enumerate(cell.strip("()[]") for cell in row))
        titles = [
            f"{title} ({units[place]})" if re.search(r"[\w%]", units.get(place, "")) else title
            for place, title in enumerate(titles)
        ]
        last_line = number
    return Header(keys, delimiter, last_line, titles, first_row)


def _header_of_bare_rows(lines: list[str], index: int) -> Header | None:
    """Titles with spaces between them, or with another delimiter than their rows have."""
    line, below = lines[index].lstrip("# "), _lines_below(lines, index + 1)
    first = next((text for _, text in below if not all(map(_is_unit, text.split()))), "")
    delimiter, row = _split_data(first)
    is_data = row and (is_number(row[0]) or is_moment(row[0]))
    if not is_data or (delimiter != SPACES and delimiter in line):
        return None
    words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)[:_MOST_SPACED_COLUMNS]
    splits = [split_cells(line), re.split(r"\s{2,}", line.strip()), words]
    if len(row) == 2:  # as in "time in ms rate in kbit/s"
        halves = ([" ".join(words[:at]), " ".join(words[at:])] for at in range(len(words), 0, -1))
        splits += filter(_names_time_and_rate, halves)
    titles = next((split for split in splits if len(split) == len(row)), None)
    if titles is None or any(map(is_number, titles)):
        return None
    return _header(titles, delimiter, lines, index + 1)


def _names_time_and_rate(titles: list[str]) -> bool:
    first, second = map(understand, titles)
    pairs = (first, second), (second, first)
    return any(time.time_rank > 2 and rate.rate_rank and rate.words for time, rate in pairs)
