"""Finding trace files and recognising their format from their content."""

import logging
from collections.abc import Iterable
from pathlib import Path

from modem_bridge.errors import InputError
from modem_bridge.text import read_text
from modem_bridge.traces import gnettrack, icellspeed, two_column, xcal
from modem_bridge.traces.table import header_candidates
from modem_bridge.traces.trace import Trace

_log = logging.getLogger(__name__)
_TABLE_FORMATS = (icellspeed, xcal, gnettrack)


def read_trace(path: Path | str) -> Trace:
    """Read one file in any supported format. Raises InputError if it is unusable."""
    name, text = str(path), read_text(Path(path))
    if not text.strip():
        raise InputError(f"{name}: the file is empty; a trace needs two or more timed samples")
    for header in header_candidates(text):
        for table_format in _TABLE_FORMATS:
            if table_format.matches(header):
                trace: Trace = table_format.read(name, text, header)
                return trace
    if plain := two_column.read(name, text):
        return plain
    formats = ", ".join(table_format.FORMAT for table_format in _TABLE_FORMATS)
    raise InputError(
        f"{name}: not a known trace format; expected lines of 'time_s rate_mbps', or {formats}"
    )


def read_traces(paths: Iterable[Path | str]) -> list[Trace]:
    """Read files and folders. Inside a folder, an unusable file is skipped with a warning."""
    traces = []
    for path in map(Path, paths):
        traces += _read_folder(path) if path.is_dir() else [read_trace(path)]
    return traces


def _read_folder(folder: Path) -> list[Trace]:
    traces, problems = [], []
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if path.is_dir() or hidden:
            continue
        try:
            traces.append(read_trace(path))
        except InputError as error:
            problems.append(error)
    if not traces:
        example = f" ({problems[0]})" if problems else ""
        raise InputError(f"{folder}: the folder holds no usable trace{example}")
    for problem in problems:
        _log.warning("skipped %s", problem)
    return traces
