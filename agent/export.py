"""Writing a store out: as a table of decisions, or as traces for the next offline model."""

import csv
import json
import math
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from agent.store.flat_rows import COLUMNS, FlatRow, store_rows
from agent.store.queries import read_device_id, read_downloads, read_history_spans
from agent.trial.inputs import GUARDED_STARTS, need_pyarrow
from agent.tuning.history import build_history
from modem_bridge.durable import write_atomically
from modem_bridge.errors import InputError
from modem_bridge.traces import join_traces
from modem_bridge.traces.recording import format_trace

_PARQUET_GROUP_ROWS = 10_000
_TRACE_S = 1200.0


def _write_csv(rows: Iterator[FlatRow], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for row in rows:
            writer.writerow(
                f"'{cell}"
                if isinstance(cell, str) and cell.lstrip().startswith(GUARDED_STARTS)
                else cell
                for cell in row.values()
            )


def _write_json_lines(rows: Iterator[FlatRow], path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{json.dumps(row)}\n" for row in rows)


def _write_parquet(rows: Iterator[FlatRow], path: Path) -> None:
    import pyarrow
    from pyarrow import parquet

    types = {int: pyarrow.int64(), float: pyarrow.float64(), str: pyarrow.string()}
    schema = pyarrow.schema((name, types[kind]) for name, (kind, _) in COLUMNS.items())
    with parquet.ParquetWriter(path, schema) as writer:
        while group := list(islice(rows, _PARQUET_GROUP_ROWS)):
            writer.write_table(pyarrow.Table.from_pylist(group, schema))


_WRITERS: dict[str, Callable[[Iterator[FlatRow], Path], None]] = {
    ".csv": _write_csv,
    ".jsonl": _write_json_lines,
    ".ndjson": _write_json_lines,
    ".parquet": _write_parquet,
}


def export_decisions(store: Path, out: Path) -> int:
    """An existing file is replaced only by a whole new one. Returns the number of rows."""
    write = _WRITERS.get(out.suffix.lower())
    if write is None:
        raise InputError(f"--out: {out} must end in {', '.join(_WRITERS)}")
    if write is _write_parquet:
        need_pyarrow(out)
    if not out.parent.is_dir():
        raise InputError(f"--out: the folder {out.parent} does not exist; create it first")
    count = 0

    def counted() -> Iterator[FlatRow]:
        nonlocal count
        for row in store_rows(store):
            count += 1
            yield row

    partial = out.with_name(f".{out.name}.partial")
    try:
        write(counted(), partial)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    return count


def export_traces(store: Path, folder: Path) -> int:
    """The link as the tuner sees it, in pieces that training can split. Returns their number."""
    device_id, spans = read_device_id(store), read_history_spans(store)
    folder.mkdir(parents=True, exist_ok=True)
    count = 0
    for network, first_s, last_s in spans:
        for piece in range(int(first_s // _TRACE_S), math.ceil(last_s / _TRACE_S)):
            outcomes = read_downloads(store, network, piece * _TRACE_S, (piece + 1) * _TRACE_S)
            if outcomes and (blocks := build_history(outcomes).blocks):
                content = format_trace(join_traces(list(blocks.values()))).encode()
                write_atomically(folder / f"{device_id}-{network}-{piece:05}.csv", content)
                count += 1
    return count
