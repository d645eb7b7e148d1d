"""Lines of a fixed count of numbers, with any separator, below any title or header."""

import io
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.traces.cells import CellError, is_number, parse_numbers
from modem_bridge.traces.table import MAX_ROWS_ABOVE_HEADER
from modem_bridge.traces.trace import Floats

_QUOTED = re.compile(r'"([^"]*)"')


@dataclass(frozen=True)
class BareRows:
    name: str
    lines: list[int]
    columns: list[Floats]
    headings: list[str]  # the lines above the first row

    def require(self, holds: NDArray[np.bool_], problem: str) -> None:
        """Refuses the first row for which it does not."""
        if not holds.all():
            raise InputError(f"{self.name}: line {self.lines[int(holds.argmin())]}: {problem}")


def split_cells(line: str) -> list[str]:
    line = line.partition("#")[0].strip()
    if quoted := _QUOTED.findall(line):
        # Spreadsheets quote only the cells that need it.
        marked = split_cells(_QUOTED.sub("\0", line))
        return [quoted.pop(0) if cell == "\0" else cell for cell in marked]
    for delimiter in ";\t|":
        if delimiter in line:
            return [cell.strip() for cell in line.rstrip(delimiter + " ").split(delimiter) if line]
    if " " not in line or re.search(r", | ,", line):
        return [cell.strip() for cell in line.rstrip(", ").split(",")]
    return line.split()


def read_bare_rows(
    name: str, text: str, width: int, expected: str, *, is_known: bool = False
) -> BareRows | None:
    """None if the text does not begin with rows of that width. `expected` describes a row.

    If the format `is_known`, a faulty first row is an error like any later one, not a header.
    """
    lines: list[int] = []
    cells_in_order: list[str] = []
    headings: list[str] = []
    for number, line in enumerate(io.StringIO(text), start=1):
        cells = split_cells(line)
        if len(cells) == width and any(map(is_number, cells if is_known else cells[:1])):
            lines.append(number)
            cells_in_order += cells
        elif not any(cells):
            continue
        elif lines or (is_known and is_number(cells[0])):
            raise InputError(
                f"{name}: line {number}: expected {expected}, found {line.strip()[:40]!r}; "
                "correct or remove the line"
            )
        elif is_number(cells[0]) or len(headings) == MAX_ROWS_ABOVE_HEADER:
            return None
        else:
            headings.append(line)
    if not lines:
        return None
    try:
        # Nobody groups thousands in such files, so 1,234 is a decimal.
        columns = [
            parse_numbers(cells_in_order[place::width], comma_is_decimal=True)
            for place in range(width)
        ]
    except CellError as error:
        raise InputError(f"{name}: line {lines[error.index]}: {error}") from error
    return BareRows(name, lines, columns, headings)
