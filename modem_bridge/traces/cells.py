"""Columns of text cells to numbers and times, however they are spelled."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from modem_bridge.traces.dates import parse_dates_s
from modem_bridge.traces.packed import CellError, Cells
from modem_bridge.traces.trace import Floats

__all__ = [
    "CellError",
    "check_points_are_decimal",
    "in_seconds",
    "is_number",
    "parse_counts",
    "parse_numbers",
    "parse_times_s",
]

_MISSING = {
    spelling: "nan"
    for word in ("", "-", "--", "none", "null", "nan", "na", "n/a", "#n/a")
    for spelling in (word, word.upper(), word.title())
}
_LEAD = r"[+-]?[1-9]\d{0,2}"
_GROUPED_BY_COMMAS = rf"{_LEAD}(,\d{{3}})+(\.\d+)?$"
_GROUPED_BY_DOTS = rf"{_LEAD}(\.\d{{3}})+(,\d+)?$"
_ONE_GROUP = r"[1-9]\d{0,2}[.,]\d{3}$"
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u00a0": None, "\u202f": None, "'": None, "\u2019": None, "\uff0e": "."}
)
_SPACE_IN_NUMBER = re.compile(r"(?<=\d) (?=\d{3}(?!\d))")
_REMARK = re.compile(r"(?<=\d) *#.*")
_WITH_UNIT = re.compile(r"(.*\d) ?([^\W\d][^\d]*)")
_SPREADSHEET_DAYS = (30_000, 70_000)  # 1982 to 2091
_UNIX_EPOCH_DAY, _DAY_S = 25_569, 86_400


def is_number(cell: str) -> bool:
    try:
        plain = _SPACE_IN_NUMBER.sub("", cell.translate(_TYPOGRAPHY))
        return math.isfinite(float(plain.replace(",", "").replace(".", "")))
    except ValueError:
        return False


def parse_numbers(cells: Sequence[str] | Cells, *, comma_is_decimal: bool | None = None) -> Floats:
    """Missing values become NaN. `comma_is_decimal` settles a column of the form 1,234."""
    return _parse(Cells.of(cells), comma_is_decimal, words_are_missing=False)


def parse_counts(cells: Sequence[str] | Cells) -> Floats:
    """For whole things, such as bytes, in which 3.250 and 3,250 can only be thousands."""
    cells = Cells.of(cells)
    if find_possible_thousands(cells) is not None:
        cells = cells.edited(lambda chunk: chunk.replace(".", ""))
    return parse_numbers(cells, comma_is_decimal=False)


def _parse(cells: Cells, comma_is_decimal: bool | None, *, words_are_missing: bool) -> Floats:
    values = np.empty(len(cells))
    if not all(_fill(values[first:], chunk) for first, chunk in cells.chunks()):
        cleaned = cells.edited(_without_typography)
        to_plain = _choose_marks(cleaned, comma_is_decimal)
        for first, chunk in cleaned.chunks():
            if _fill(values[first:], plain := to_plain(chunk)):
                continue
            for index, text in enumerate(plain.split("\n"), start=first):
                if not _fill(values[index:], text.lower()):
                    if not words_are_missing:
                        problem = f"{cells[index][:40]!r} is not a number; correct or remove it"
                        raise CellError(index, problem)
                    values[index] = math.nan
    if words_are_missing:
        values[np.isinf(values)] = np.nan
    elif np.isinf(values).any():
        index = int(np.isinf(values).argmax())
        raise CellError(index, f"{cells[index][:40]!r} is not a finite number")
    return values


def _fill(values: Floats, chunk: str) -> bool:
    """False if a cell is neither a plain number nor missing."""
    texts = chunk.split("\n")
    try:
        values[: len(texts)] = texts
    except ValueError:
        try:
            values[: len(texts)] = list(map(_MISSING.get, texts, texts))
        except ValueError:
            return False
    return True


def _without_typography(chunk: str) -> str:
    if "'" in chunk or not chunk.isascii():
        chunk = chunk.translate(_TYPOGRAPHY)
    if "#" in chunk:
        chunk = _REMARK.sub("", chunk)
    return _SPACE_IN_NUMBER.sub("", chunk) if " " in chunk else chunk


def _choose_marks(cells: Cells, comma_is_decimal: bool | None) -> Callable[[str], str]:
    """What turns this column's marks for decimals and thousands into Python's."""
    has_dots = cells.holds(".")
    if not cells.holds(","):
        if not has_dots or cells.find(rf"{_LEAD}(\.\d{{3}}){{2,}}$") is None:
            return str
        comma_is_decimal = True
    elif cells.find(rf"(?!{_GROUPED_BY_COMMAS})[-+\d.]*,\d") is not None:
        comma_is_decimal = True
    elif has_dots or cells.find(r"[-+\d]+,\d+,") is not None:
        comma_is_decimal = False
    elif comma_is_decimal is None and (index := cells.find(_GROUPED_BY_COMMAS)) is not None:
        raise ambiguous_mark(cells, index)
    if not comma_is_decimal:
        return lambda chunk: chunk.replace(",", "")
    if has_dots and cells.find(rf"(?!{_GROUPED_BY_DOTS})[-+\d]*\.\d") is None:
        return lambda chunk: chunk.replace(".", "").replace(",", ".")
    return lambda chunk: chunk.replace(",", ".")


def ambiguous_mark(cells: Cells, index: int) -> CellError:
    mark = "comma" if "," in cells[index] else "point"
    problem = f"the {mark} in {cells[index]!r} may mark decimals or thousands; save plain numbers"
    return CellError(index, problem)


def find_possible_thousands(cells: Cells) -> int | None:
    """The first cell like 3.250 or 3,250, if no other cell shows what the mark means."""
    if not (cells.holds(".") or cells.holds(",")):
        return None
    if cells.find(rf"(?!{_ONE_GROUP})[-+\d]*[.,]\d|\d{{4}}") is not None:
        return None
    return cells.find(_ONE_GROUP)


def check_points_are_decimal(cells: Sequence[str] | Cells) -> None:
    """For a file in which the comma may be the decimal mark: 850 beside 1.757 is ambiguous."""
    cells = Cells.of(cells)
    index = find_possible_thousands(cells)
    if index is not None and "." in cells[index] and cells.find(r"[1-9]\d{0,2}$") is not None:
        raise ambiguous_mark(cells, index)


def split_units(
    cells: Cells, factor_of: Callable[[str], float | None]
) -> tuple[Cells, Floats] | None:
    """For cells like `850 kbit/s`: the numbers, and each one's factor (NaN without a unit).

    None if the first of them has no unit that `factor_of` knows.
    """
    index = cells.find(r"[-+.]?\d")
    first = None if index is None else _WITH_UNIT.fullmatch(cells[index])
    if not first or factor_of(first[2]) is None:
        return None
    numbers, factors = Cells(), np.full(len(cells), np.nan)
    for start, chunk in cells.chunks():
        texts = chunk.split("\n")
        for place, found in enumerate(map(_WITH_UNIT.fullmatch, texts)):
            if found and (factor := factor_of(found[2])):
                texts[place], factors[start + place] = found[1], factor
        numbers.extend(texts)
    return numbers, factors


def parse_times_s(cells: Sequence[str] | Cells, *, comma_is_decimal: bool | None = None) -> Floats:
    """Seconds from numbers or dates, NaN for other text. Dates without a zone count as UTC."""
    cells = Cells.of(cells)
    dates_s = parse_dates_s(cells)
    return parse_clock(cells, comma_is_decimal) if dates_s is None else dates_s


def parse_clock(cells: Cells, comma_is_decimal: bool | None) -> Floats:
    """Numbers, with NaN for other text, such as the label of a summary row."""
    return _parse(cells, comma_is_decimal, words_are_missing=True)


def in_seconds(times_s: Floats) -> Floats:
    """Unix times in a finer unit, and a spreadsheet's dates, are known by their size."""
    return read_by_size(times_s)[0]


def read_by_size(times: Floats) -> tuple[Floats, str | None]:
    """Seconds, and the unit that the size gave away, if any."""
    earliest, latest = times.min(), times.max()
    for unit, per_s in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if 1e8 * per_s < earliest <= latest < 1e11 * per_s:
            return times / per_s, f"Unix {unit}"
    if _SPREADSHEET_DAYS[0] < earliest < latest < _SPREADSHEET_DAYS[1]:
        step = np.median(np.diff(np.unique(times)))
        # As seconds, these would be a trace of under a second, or rows under a millisecond apart.
        if latest - earliest < 1 or step < 9e-4:
            times_s = (times - _UNIX_EPOCH_DAY) * _DAY_S
            # Eight decimals of a day are off by up to half a millisecond.
            is_round = np.abs(times_s.round(1) - times_s).max() < 0.005
            return times_s.round(1 if is_round else 3), "days since 1899-12-30"
    return times, None
