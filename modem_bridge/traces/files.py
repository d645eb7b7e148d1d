"""Finding trace files and recognising their format from their content."""

import logging
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Protocol

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces import (
    gnettrack,
    har,
    icellspeed,
    iperf,
    mahimahi,
    mapped,
    plain_names,
    recording,
    sabre,
    six_column,
    srsue,
    two_column,
    xcal,
)
from modem_bridge.traces.dates import is_moment
from modem_bridge.traces.headers import Header, header_by_position, header_candidates
from modem_bridge.traces.json_files import JsonObject, is_json, member, read_documents
from modem_bridge.traces.trace import Trace

_log = logging.getLogger(__name__)


class _TableFormat(Protocol):
    def matches(self, header: Header) -> bool: ...

    def read(self, name: str, text: str | Text, header: Header) -> Trace: ...


_TABLE_FORMATS: tuple[_TableFormat, ...] = (recording, icellspeed, xcal, gnettrack, srsue)
_DATE_AND_RATE = mapped.ColumnMap({"time": ("1", None), "rate": ("2", None)}, is_inferred=True)


def read_trace(path: Path | str, columns: str | None = None) -> Trace:
    """Read one file in any supported format. Raises InputError if it is unusable.

    `columns` maps a CSV of another kind, as in `time=stamp:ms,rate=down:kbps,mcs=MCS`.
    """
    column_map = None if columns is None else mapped.parse_column_map(columns)
    name, text = str(path), Text(Path(path))
    if not any(map(str.strip, text.pieces())):
        raise InputError(f"{name}: the file is empty; a trace needs two or more timed samples")
    try:
        if column_map is None:
            return _read_json(name, text) if is_json(text.head) else _read_lines(name, text)
        for header in [*header_candidates(text.head), header_by_position(text.head)]:
            if header and column_map.matches(header):
                return column_map.read(name, text, header)
    except MemoryError:
        raise InputError(f"{name}: too large for the memory at hand; split the file") from None
    raise InputError(f"{name}: no header row holds every column of {columns!r}; check them")


def _read_lines(name: str, text: Text) -> Trace:
    headers = list(header_candidates(text.head))
    for header in headers:
        is_dated = any(map(is_moment, header.first_row))
        own = mapped.map_of_own_names(header, fewest_columns=2 if is_dated else 3)
        for table_format in (*_TABLE_FORMATS, own):
            if table_format and table_format.matches(header):
                return table_format.read(name, text, header)
    if report := iperf.read_text(name, text):
        return report
    for header in headers:
        if inferred := plain_names.infer_map(header):
            return inferred.read(name, text, header)
    if log := six_column.read(name, text):
        return log
    for header in headers:
        if refusal := plain_names.explain_refusal(name, header):
            raise refusal
    untitled = header_by_position(text.head)
    if untitled and len(untitled.keys) == 2 and is_moment(untitled.first_row[0]):
        return _DATE_AND_RATE.read(name, text, untitled)
    if trace := two_column.read(name, text) or mahimahi.read(name, text):
        return trace
    raise InputError(
        f"{name}: not a known trace format; give lines of 'time_s rate_mbps', name a CSV's "
        "columns with --columns, or see docs/traces.md"
    )


def _read_json(name: str, text: Text) -> Trace:
    def shrink(fields: JsonObject) -> object:
        return sabre.shrink(fields) or iperf.shrink(fields) or har.shrink(fields) or fields

    documents = read_documents(name, text, shrink)
    for read in (sabre.read, iperf.read_json, har.read):
        if trace := read(name, documents):
            return trace
    if member(documents[0], "segment_sizes_bits") is not None:
        raise InputError(f"{name}: this is Sabre's video, not a trace; give it as --video")
    raise InputError(
        f"{name}: not a known trace format; of JSON, give iperf3's report, a browser's HAR or "
        "Sabre's network, or else convert it to CSV"
    )


def read_traces(
    paths: Iterable[Path | str], columns: str | None = None, *, share: tuple[int, int] = (0, 1)
) -> list[Trace]:
    """Read files and folders. Inside a folder, an unusable file is skipped with a warning.

    With a `share` of (i, n), only every n-th file is read, starting from the i-th. The
    traces' notes are logged as warnings, each once.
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
    _warn_of_notes(traces)
    return traces


def _warn_of_notes(traces: Iterable[Trace]) -> None:
    names_by_note: dict[str, list[str]] = {}
    for trace in traces:
        for note in trace.notes:
            names_by_note.setdefault(note, []).append(trace.name)
    for note, (first, *others) in names_by_note.items():
        _log.warning("%s%s: %s", first, f" and {len(others)} more" if others else "", note)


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
