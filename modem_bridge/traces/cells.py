"""Columns of text cells to numbers and times, however they are spelled."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from modem_bridge.traces.trace import Floats

_MISSING = frozenset({"", "-", "--", "none", "null", "nan", "na", "n/a", "#n/a"})
_GROUPED_BY_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_GROUPED_BY_DOTS = re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3}){2,}|(\.\d{3})+,\d+)")
_ONE_DOT_GROUP = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u00a0": None, "\u202f": None, "'": None, "\uff0e": "."}
)
_DATE_TIME = re.compile(
    r"(\d{1,4})[./-](\d{1,2})[./-](\d{1,4}),?[ _T]+(\d{1,2})[.:](\d{2})[.:](\d{2})([.,]\d+)?"
    r" ?([ap]m)?",
    re.IGNORECASE,
)


class CellError(ValueError):
    """The cell at `index` cannot be read. The caller knows its file and line."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def is_number(cell: str) -> bool:
    try:
        return math.isfinite(float(re.sub("[,.]", "", cell.translate(_TYPOGRAPHY))))
    except ValueError:
        return False


def parse_numbers(cells: Sequence[str], *, comma_is_decimal: bool | None = None) -> Floats:
    """Missing values become NaN. `comma_is_decimal` settles a column of the form 1,234."""
    try:
        values = np.array([float(cell) if cell else math.nan for cell in cells])
    except ValueError:
        cleaned = [cell.translate(_TYPOGRAPHY).strip() for cell in cells]
        decimal_comma = _has_decimal_comma(cleaned, comma_is_decimal)
        values = np.array([_number(i, cell, decimal_comma) for i, cell in enumerate(cleaned)])
    if np.isinf(values).any():
        index = int(np.isinf(values).argmax())
        raise CellError(index, f"{cells[index][:40]!r} is not a finite number")
    return values


def check_points_are_decimal(cells: Sequence[str]) -> None:
    """For a file in which the comma may be the decimal mark: 850 beside 1.757 is ambiguous."""
    dotted = [(index, cell.strip()) for index, cell in enumerate(cells) if "." in cell]
    all_grouped = dotted and all(_ONE_DOT_GROUP.fullmatch(cell) for _, cell in dotted)
    if all_grouped and any(re.fullmatch(r"[1-9]\d{0,2}", cell.strip()) for cell in cells):
        index, cell = dotted[0]
        raise CellError(
            index, f"the point in {cell!r} may mark decimals or thousands; save plain numbers"
        )


def _has_decimal_comma(cells: Sequence[str], hint: bool | None) -> bool:
    with_comma = [(index, cell) for index, cell in enumerate(cells) if "," in cell]
    if not with_comma:
        return any(_GROUPED_BY_DOTS.fullmatch(cell) for cell in cells)
    if not all(_GROUPED_BY_COMMAS.fullmatch(cell) for _, cell in with_comma):
        return True
    if any("." in cell or cell.count(",") > 1 for cell in cells):
        return False
    if hint is None:
        index, cell = with_comma[0]
        raise CellError(
            index, f"the comma in {cell!r} may mark decimals or thousands; save plain numbers"
        )
    return hint


def _number(index: int, cell: str, decimal_comma: bool) -> float:
    if cell.lower() in _MISSING:
        return math.nan
    if not decimal_comma:
        plain = cell.replace(",", "")
    elif _GROUPED_BY_DOTS.fullmatch(cell):
        plain = cell.replace(".", "").replace(",", ".")
    else:
        plain = cell.replace(",", ".")
    try:
        return float(plain)
    except ValueError:
        raise CellError(index, f"{cell[:40]!r} is not a number; correct or remove it") from None


def parse_times_s(cells: Sequence[str], *, comma_is_decimal: bool | None = None) -> Floats:
    """Seconds from numbers or dates, NaN for other text. Dates without a zone count as UTC."""
    cells = [cell.strip() for cell in cells]
    dates = [_DATE_TIME.fullmatch(cell) for cell in cells]
    if not any(dates):
        zoned_s = np.array([_iso_time_s(cell) if ":" in cell else math.nan for cell in cells])
        if not np.isnan(zoned_s).all():
            return zoned_s
        numbers = [cell if is_number(cell) else "" for cell in cells]
        return parse_numbers(numbers, comma_is_decimal=comma_is_decimal)
    day_first = _is_day_first(dates)
    return np.array(
        [_date_time_s(i, date, day_first) if date else math.nan for i, date in enumerate(dates)]
    )


def in_seconds(times_s: Floats) -> Floats:
    """Unix times that would lie past the year 5000 are in milliseconds."""
    return times_s / 1000 if 1e11 < times_s.min() <= times_s.max() < 1e14 else times_s


def _iso_time_s(cell: str) -> float:
    try:
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def _is_day_first(dates: Sequence[re.Match[str] | None]) -> bool:
    year_last = [(i, date) for i, date in enumerate(dates) if date and len(date[1]) < 4]
    if any(int(date[1]) > 12 or date[0][len(date[1])] == "." for _, date in year_last):
        return True
    if any(int(date[2]) > 12 for _, date in year_last):
        return False
    for index, date in year_last:
        if int(date[1]) != int(date[2]):
            raise CellError(
                index, f"{date[0]!r} may be day or month first; save dates as YYYY-MM-DD"
            )
    return True


def _date_time_s(index: int, date: re.Match[str], day_first: bool) -> float:
    first, second, third, hour, minute, whole_s = (int(part) for part in date.groups()[:6])
    if len(date[1]) == 4:
        year, month, day = first, second, third
    else:
        year = third + 2000 if third < 100 else third
        day, month = (first, second) if day_first else (second, first)
    if date[8]:
        hour = hour % 12 + (12 if date[8].lower() == "pm" else 0)
    try:
        moment = datetime(year, month, day, hour, minute, whole_s, tzinfo=UTC)
    except ValueError as error:
        raise CellError(index, f"{date[0]!r} is not a date ({error})") from None
    return moment.timestamp() + float((date[7] or "0").replace(",", "."))
