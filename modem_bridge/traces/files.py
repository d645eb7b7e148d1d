"""Finding trace files and recognising their format from their content."""

import logging
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Protocol

from modem_bridge.errors import InputError
from modem_bridge.text import read_text
from modem_bridge.traces import (
    gnettrack,
    icellspeed,
    mahimahi,
    mapped,
    recording,
    srsue,
    two_column,
    xcal,
)
from modem_bridge.traces.table import Header, header_candidates
from modem_bridge.traces.trace import Trace

_log = logging.getLogger(__name__)


class _TableFormat(Protocol):
    def matches(self, header: Header) -> bool: ...

    def read(self, name: str, text: str, header: Header) -> Trace: ...


_TABLE_FORMATS: tuple[_TableFormat, ...] = (recording, icellspeed, xcal, gnettrack, srsue)


def read_trace(path: Path | str, columns: str | None = None) -> Trace:
    """Read one file in any supported format. Raises InputError if it is unusable.

    `columns` maps a CSV of another kind, as in `time=stamp:ms,rate=down:kbps,mcs=MCS`.
    """
    column_map = None if columns is None else mapped.parse_column_map(columns)
    name, text = str(path), read_text(Path(path))
    if not text.strip():
        raise InputError(f"{name}: the file is empty; a trace needs two or more timed samples")
    for header in header_candidates(text):
        formats: Iterable[_TableFormat | None] = (
            [column_map] if column_map else [*_TABLE_FORMATS, mapped.map_of_own_names(header)]
        )
        for table_format in formats:
            if table_format and table_format.matches(header):
                return table_format.read(name, text, header)
    if column_map:
        raise InputError(f"{name}: no header row holds every column of {columns!r}; check them")
    if plain := two_column.read(name, text):
        return plain
    for header in header_candidates(text):  # two columns, the first of them dates
        if own := mapped.map_of_own_names(header, fewest_columns=2):
            return own.read(name, text, header)
    if packets := mahimahi.read(name, text):
        return packets
    raise InputError(
        f"{name}: not a known trace format; give lines of 'time_s rate_mbps', name a CSV's "
        "columns with --columns, or see docs/traces.md"
    )


def read_traces(
    paths: Iterable[Path | str], columns: str | None = None, *, share: tuple[int, int] = (0, 1)
) -> list[Trace]:
    """Read files and folders. Inside a folder, an unusable file is skipped with a warning.

    With a `share` of (i, n), only every n-th file is read, starting from the i-th.
    """
    if columns is not None:
        mapped.parse_column_map(columns)  # its faults are not those of a folder's files
    turns = (turn % share[1] == share[0] for turn in count())
    traces = []
    for path in map(Path, paths):
        if path.is_dir():
            traces += _read_folder(path, columns, turns)
        elif next(turns):
            traces.append(read_trace(path, columns))
    return traces


def _read_folder(folder: Path, columns: str | None, turns: Iterator[bool]) -> list[Trace]:
    traces, problems = [], []
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if path.is_dir() or hidden or not next(turns):
            continue
        try:
            traces.append(read_trace(path, columns))
        except InputError as error:
            problems.append(error)
    if not traces:
        example = f" ({problems[0]})" if problems else ""
        raise InputError(f"{folder}: the folder holds no usable trace{example}")
    for problem in problems:
        _log.warning("skipped %s", problem)
    return traces
