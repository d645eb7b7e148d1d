"""Lines of a fixed count of numbers, with any separator, below any title or header."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces.cells import is_number, parse_counts, parse_numbers
from modem_bridge.traces.packed import CellError, Cells
from modem_bridge.traces.trace import Floats

MAX_ROWS_ABOVE_HEADER = 20
MAX_LINES = 10_000_000  # eleven days at ten rows a second
_QUOTED = re.compile(r'"([^"]*)"')
_IN_PLAIN_ROWS = dict.fromkeys(map(ord, '0123456789.,eE+- \t\n;|"'))


@dataclass(frozen=True)
class BareRows:
    name: str
    lines: Sequence[int] | NDArray[np.int32]
    columns: list[Floats]
    headings: list[str]  # the lines above the first row

    def require(self, holds: NDArray[np.bool_], problem: str) -> None:
        """Refuses the first row for which it does not."""
        if not holds.all():
            raise InputError(f"{self.name}: line {self.lines[int(holds.argmin())]}: {problem}")


def check_line_count(name: str, text: Text) -> None:
    if text.line_count > MAX_LINES:
        raise InputError(f"{name}: longer than the limit of {MAX_LINES:,} lines; split the file")


def split_cells(line: str) -> list[str]:
    line = line.partition("#")[0].strip()
    if quoted := _QUOTED.findall(line):
        # Spreadsheets quote only the cells that need it.
        marked = split_cells(_QUOTED.sub("\0", line))
        return [quoted.pop(0) if cell == "\0" else cell for cell in marked]
    delimiter = _delimiter(line)
    if delimiter == " ":
        return line.split()
    return [cell.strip() for cell in line.rstrip(delimiter + " ").split(delimiter)]


def _delimiter(line: str) -> str:
    for delimiter in ";\t|":
        if delimiter in line:
            return delimiter
    return "," if " " not in line or re.search(r", | ,", line) else " "


def read_bare_rows(
    name: str,
    text: str | Text,
    width: int,
    expected: str,
    *,
    is_known: bool = False,
    counts: Collection[int] = (),
) -> BareRows | None:
    """None if the text does not begin with rows of that width. `expected` describes a row.

    If the format `is_known`, a faulty first row is an error like any later one, not a header.
    The columns at the places in `counts` hold whole numbers. In the others, 1,234 is a decimal.
    """
    text = Text.of(text)
    columns, headings = [Cells() for _ in range(width)], list[str]()
    numbers_by_block, next_number = [], 1
    for block in text.blocks():
        lines = block.split("\n")[:-1]
        places: Sequence[int] | NDArray[np.intp]
        if cells_in_order := _split_plain_rows(block, lines, width):
            places = np.flatnonzero(np.fromiter(map(bool, lines), bool))
        else:
            places = []
            for place, line in enumerate(lines):
                cells = split_cells(line)
                if len(cells) == width and any(map(is_number, cells if is_known else cells[:1])):
                    places.append(place)
                    cells_in_order += cells
                elif not any(cells) or line.startswith("```"):
                    continue
                elif places or len(columns[0]) or (is_known and is_number(cells[0])):
                    raise InputError(
                        f"{name}: line {next_number + place}: expected {expected}, found "
                        f"{line.strip()[:40]!r}; correct or remove the line"
                    )
                elif is_number(cells[0]) or len(headings) == MAX_ROWS_ABOVE_HEADER:
                    return None
                else:
                    headings.append(line)
        check_line_count(name, text)
        for place, column in enumerate(columns):
            column.extend(cells_in_order[place::width])
        numbers_by_block.append(np.asarray(places, np.int32) + next_number)
        next_number += len(lines)
    if not len(columns[0]):
        return None
    numbers = np.concatenate(numbers_by_block)
    numbers_by_block.clear()
    try:
        values = [
            parse_counts(columns.pop(0))
            if place in counts
            else parse_numbers(columns.pop(0), comma_is_decimal=True)
            for place in range(width)
        ]
    except CellError as error:
        raise InputError(f"{name}: line {numbers[error.index]}: {error}") from error
    return BareRows(name, numbers, values, headings)


def _split_plain_rows(block: str, lines: list[str], width: int) -> list[str]:
    """All cells at once, if each line is empty or holds just `width` numbers. Otherwise none."""
    rows = list(filter(None, lines))
    if not rows or block.translate(_IN_PLAIN_ROWS) or not is_number(split_cells(rows[0])[0]):
        return []
    delimiter = _delimiter(_QUOTED.sub("0", rows[0]).strip())
    if any(other in block for other in ";|" if other != delimiter):
        return []
    cells = " \0 ".join(rows).replace(delimiter, " ").split()
    if len(cells) != (width + 1) * len(rows) - 1 or set(cells[width :: width + 1]) - {"\0"}:
        return []
    del cells[width :: width + 1]
    if '"' in block:
        if block.count('"') != 2 * len(cells):
            return []
        cells = [cell.strip('"') for cell in cells]
    return cells
