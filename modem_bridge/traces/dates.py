"""Columns of dates and times of day to seconds.

Cells that differ only in their digits share a shape. Each shape is parsed once, and its digits
are then read from all such cells together, which makes a million dates take under a second.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from modem_bridge.traces.packed import CellError, Cells
from modem_bridge.traces.trace import Floats

_Ints = NDArray[np.int64]
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month_name>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_FRACTION = r"(?:[.,:](?P<fraction>\d{1,9})\d*)?"
_HALF_DAY = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_CLOCK = rf"(?P<hour>\d\d?)[.:-](?P<minute>\d\d)(?:[.:-](?P<second>\d\d){_FRACTION})?{_HALF_DAY}"
_ZONE = (
    r"(?: ?(?:utc|gmt)? ?(?P<sign>[+-])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?"
    r"(?: ?[(\[]?(?P<zone>[a-z]{1,5}|[a-z]+/[a-z_/-]+|(?:[a-z]+ ){1,4}time)[)\]]?)?"
)
_DAYS = (
    r"(?P<year>\d{4})[./-](?P<month>\d\d?)[./-](?P<day>\d\d?)",
    r"(?P<one>\d\d?)[./-](?P<other>\d\d?)[./-](?P<year>\d{4}|\d\d)",
    rf"(?P<day>\d\d?)\.?[ /-]{_MONTH}[ /-](?P<year>\d{{4}}|\d\d)",
    rf"{_MONTH} +(?P<day>\d\d?),? (?P<year>\d{{4}})",
)
_COMPACT = (
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[ _T-]?"
    rf"(?P<hour>\d\d):?(?P<minute>\d\d):?(?P<second>\d\d){_FRACTION}{_ZONE}"
)
_SHAPES = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        *(rf"{_WEEKDAY}{day}[,:]?[ _T-]*(?<=\D){_CLOCK}{_ZONE}" for day in _DAYS),
        rf"{_WEEKDAY}{_MONTH} +(?P<day>\d\d?) {_CLOCK}{_ZONE} (?P<year>\d{{4}})",  # from `date`
        _COMPACT,
        rf"(?P<hour>\d{{1,3}}):(?P<minute>\d\d):(?P<second>\d\d){_FRACTION}{_HALF_DAY}{_ZONE}",
        r"(?P<minute>\d\d?):(?P<second>\d\d)[.,](?P<fraction>\d{1,9})",  # a spreadsheet's mm:ss.0
    )
]
_DAY_ALONE = re.compile("|".join(re.sub(r"\?P<\w+>", "", day) for day in _DAYS), re.IGNORECASE)
_ALL_DIGITS = re.compile(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d\b")
_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
_LONGEST_DATE = 80
# Hours east of UTC. Where a name has two meanings, the choice moves a whole trace and no period.
_ZONE_HOURS = {
    name: hours
    for hours, names in {
        -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT",
        -4: "AST EDT", -3: "ADT BRT", 0: "Z UT UTC GMT WET", 1: "CET MEZ BST WEST WAT",
        2: "CEST MESZ EET SAST", 3: "EEST MSK EAT", 5.5: "IST", 8: "AWST HKT SGT", 9: "JST KST",
        9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
    }.items()
    for name in names.split()
}  # fmt: skip


@lru_cache(maxsize=256)
def _match(shape: str) -> re.Match[str] | None:
    patterns = _SHAPES if len(shape) <= _LONGEST_DATE else ()
    return next(filter(None, (pattern.fullmatch(shape) for pattern in patterns)), None)


def is_moment(cell: str) -> bool:
    """A time of day, with or without a date."""
    return bool(_ALL_DIGITS.match(cell) or (not cell[:14].isdigit() and _match(cell)))


def is_day(cell: str) -> bool:
    return bool(_DAY_ALONE.fullmatch(cell))


@dataclass(frozen=True)
class _Group:
    """The cells of one chunk that share a shape."""

    shape: re.Match[str]
    indexes: _Ints
    starts: _Ints
    characters: NDArray[np.uint8]

    def text(self, part: str) -> str:
        return self.shape.groupdict().get(part) or ""

    def number(self, part: str) -> _Ints:
        """Zero if the shape lacks the part."""
        value = np.zeros(len(self.starts), np.int64)
        for place in range(*self.shape.span(part)) if self.text(part) else ():
            value = 10 * value + self.characters[self.starts + place] - ord("0")
        return value


def _groups(cells: Cells) -> Iterator[_Group]:
    for first, chunk in cells.chunks():
        all_digits = _ALL_DIGITS.match(chunk)
        if not (all_digits or any(mark in chunk for mark in ":_T ")):
            continue
        content = chunk.encode("ascii", "replace")
        shapes = content.translate(_TO_SHAPE).split(b"\n")
        codes = {shape: code for code, shape in enumerate(dict.fromkeys(shapes))}
        code_of_cell = np.fromiter(map(codes.__getitem__, shapes), np.int64)
        characters = np.frombuffer(content, np.uint8)
        starts = np.append(0, np.flatnonzero(characters == ord("\n")) + 1)
        for shape, code in codes.items():
            if (all_digits or not shape[:14].isdigit()) and (found := _match(shape.decode())):
                places = np.flatnonzero(code_of_cell == code)
                yield _Group(found, first + places, starts[places], characters)


def parse_dates_s(cells: Cells) -> Floats | None:
    """Unix times, or seconds since midnight; NaN for other text. None if it holds neither."""
    times_s, dated = np.empty(0), np.zeros(len(cells), bool)
    day_first: bool | None = None
    zones: dict[str, int] = {}
    has_seconds = has_hours = False
    for group in _groups(cells):
        if not len(times_s):
            times_s = np.full(len(cells), np.nan)
        if group.text("one") and day_first is None:
            day_first = _is_day_first(cells)
        local_s = _clock_s(group, cells)
        if group.text("year"):
            local_s += _days(group, cells, bool(day_first)) * 86_400
            dated[group.indexes] = True
        times_s[group.indexes] = local_s - _offset_s(group, local_s)
        if not group.text("sign"):
            zones.setdefault(group.text("zone").upper(), int(group.indexes[0]))
        has_seconds |= bool(group.text("second"))
        has_hours |= bool(group.text("hour"))
    known = dated if dated.any() else ~np.isnan(times_s)
    if not dated.any() and 2 * known.sum() <= len(cells) - 1:
        return None
    if not known.any():
        return None
    _check_zones(zones)
    times_s[~known] = np.nan
    if not dated.any():
        times_s[known] = np.unwrap(times_s[known], period=86_400 if has_hours else 3600)
    elif not has_seconds and len(np.unique(times_s[known])) < known.sum():
        index = int(known.argmax())
        problem = "has lost its seconds; format the column as YYYY-MM-DD hh:mm:ss and save it again"
        raise CellError(index, f"{cells[index]!r} {problem}")
    return times_s


def _require(holds: NDArray[np.bool_], group: _Group, cells: Cells) -> None:
    if not holds.all():
        index = int(group.indexes[holds.argmin()])
        raise CellError(index, f"{cells[index]!r} is not a date; correct or remove it")


def _clock_s(group: _Group, cells: Cells) -> Floats:
    hour, minute, second = map(group.number, ("hour", "minute", "second"))
    _require(
        (minute < 60) & (second <= 60) & ((hour <= 24) | (not group.text("year"))), group, cells
    )
    if half := group.text("half"):
        hour = hour % 12 + 12 * (half.lower() == "p")
    fraction = group.number("fraction") / 10 ** len(group.text("fraction"))
    return hour * 3600 + minute * 60 + second + fraction


def _days(group: _Group, cells: Cells, day_first: bool) -> _Ints:
    """Since 1970."""
    year = group.number("year") + 2000 * (len(group.text("year")) == 2)
    day, month = group.number("day"), group.number("month")
    if name := group.text("month_name"):
        month += _MONTHS.index(name.lower()) + 1
    elif group.text("one"):
        day, month = map(group.number, ("one", "other") if day_first else ("other", "one"))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    exists = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    _require(exists, group, cells)
    return days.astype(np.int64)


def _is_day_first(cells: Cells) -> bool:
    weekday, over_12 = r"[A-Za-z., ]*", r"(?:1[3-9]|[23]\d)"
    if cells.find(rf"{weekday}(?:{over_12}[/-]\d\d?[/-]|\d\d?\.\d\d?\.)\d") is not None:
        return True
    if cells.find(rf"{weekday}\d\d?[/-]{over_12}[/-]\d") is not None:
        return False
    index = cells.find(rf"{weekday}0?([1-9]\d?)[/-](?!0?\1[/-])\d\d?[/-]\d")
    if index is None:
        return True
    raise CellError(index, f"{cells[index]!r} may be day or month first; save dates as YYYY-MM-DD")


def _offset_s(group: _Group, local_s: Floats) -> Floats | float:
    if sign := group.text("sign"):
        offset_s = group.number("zone_hours") * 3600.0 + group.number("zone_minutes") * 60
        return -offset_s if sign == "-" else offset_s
    name = group.text("zone")
    if "/" not in name:
        return _ZONE_HOURS.get(name.upper(), 0) * 3600
    hours, hour_of_cell = np.unique(local_s // 3600, return_inverse=True)
    try:
        zone = ZoneInfo(name)
        moments = (datetime.fromtimestamp(3600 * hour, UTC).replace(tzinfo=zone) for hour in hours)
        offsets = [moment.utcoffset() for moment in moments]
    except (KeyError, ValueError, OSError, OverflowError):  # the system lacks the zone
        return 0.0
    return np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])[hour_of_cell]


def _check_zones(first_cell_of_zone: dict[str, int]) -> None:
    """One zone may be any, since only differences matter."""
    for name, index in first_cell_of_zone.items():
        if len(first_cell_of_zone) > 1 and name and "/" not in name and name not in _ZONE_HOURS:
            problem = f"the zone {name} is unknown, and not the only one; save the times in UTC"
            raise CellError(index, problem)
