"""Reading what a report is given: stores, and exports as people save and send them."""

import csv
import importlib.util
import json
import math
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from agent.state_dir import STORE_FILE
from agent.store.flat_rows import ADDED_IN_VERSION_2, COLUMNS, EXPORT_VERSION, FlatRow, store_rows
from modem_bridge.errors import InputError
from modem_bridge.text import read_lines
from modem_bridge.traces.recording import HEADER
from modem_bridge.traces.table import DELIMITERS, MAX_ROWS_ABOVE_HEADER

# A spreadsheet would run a cell that starts with one of the first four. The apostrophe that
# guards it is itself guarded, so that reading a file back is exact.
GUARDED_STARTS = ("=", "+", "-", "@", "'")
_EXPORT_ENDINGS = (".csv", ".jsonl", ".ndjson", ".parquet", ".sqlite", ".gz")
_MAX_CELL_CHARACTERS = 2**20
_MAX_MAGNITUDE = 1e15
_ABSENT_IN_VERSION_1: FlatRow = dict.fromkeys(ADDED_IN_VERSION_2)


def find_inputs(paths: Iterable[Path]) -> list[Path]:
    """A folder is a state folder, or else holds exports and state folders."""
    found = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
        elif (path / STORE_FILE).exists():
            found.append(path / STORE_FILE)
        elif files := [
            file
            for file in sorted(path.rglob("*"))
            if file.suffix.lower() in _EXPORT_ENDINGS
            and not file.name.startswith(".")
            and not _is_trace(file)
        ]:
            found += files
        else:
            raise InputError(f"{path}: holds no store and no export; see `linkwise trial export`")
    return found


def _is_trace(path: Path) -> bool:
    """Exported traces often lie beside exported decisions."""
    with path.open("rb") as file:
        return file.read(len(HEADER)) == HEADER.encode()


def read_rows(path: Path, columns: Collection[str]) -> Iterator[FlatRow]:
    """These columns of each decision, typed, with None for what is missing."""
    if not path.is_file():
        raise InputError(f"{path}: no such file or folder; check the path")
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == b"SQLite":
        yield from store_rows(path, columns)
        return
    rows = _parquet_rows(path, columns) if magic.startswith(b"PAR1") else _text_rows(path)
    for number, row in rows:
        try:
            version = _typed(row, "format_version") or 1
            if version > EXPORT_VERSION:
                raise InputError("written by a newer release; upgrade Linkwise")
            if version == 1:
                row = _ABSENT_IN_VERSION_1 | row
            yield {name: _typed(row, name) for name in columns}
        except InputError as error:
            raise InputError(f"{path}: row {number}: {error}") from None


def _typed(row: FlatRow, name: str) -> Any:
    if name not in row:
        raise InputError(f"the column {name} is missing; give a whole `linkwise trial export`")
    kind, cell = COLUMNS[name][0], row[name]
    if cell is None or cell == "":
        return None
    if kind is str:
        return str(cell)
    try:
        number = float(cell)
    except (ValueError, TypeError, OverflowError):
        number = math.nan
    if not abs(number) < _MAX_MAGNITUDE:
        raise InputError(f"{name} is {str(cell)[:40]!r}, not a number; export it again")
    return kind(number)


def need_pyarrow(path: Path) -> None:
    if importlib.util.find_spec("pyarrow") is None:
        raise InputError(
            f'{path}: Parquet needs pyarrow; install Linkwise with its "parquet" extra'
        )


def _parquet_rows(path: Path, columns: Collection[str]) -> Iterator[tuple[int, FlatRow]]:
    need_pyarrow(path)
    from pyarrow import ArrowException, parquet

    try:
        batches = parquet.ParquetFile(path).iter_batches(
            10_000, columns=["format_version", *columns]
        )
        yield from enumerate((row for batch in batches for row in batch.to_pylist()), start=1)
    except (ArrowException, OSError) as error:
        raise InputError(f"{path}: a damaged Parquet file; copy or export it again") from error


def _text_rows(path: Path) -> Iterator[tuple[int, FlatRow]]:
    lines = read_lines(path)
    for number, line in enumerate(islice(lines, MAX_ROWS_ABOVE_HEADER + 1), start=1):
        if line.lstrip().startswith("{"):
            return _json_rows(path, enumerate(chain([line], lines), start=number))
        if "session_id" in line.lower():
            return _csv_rows(path, line, lines, number)
    if path.stat().st_size == 0 and path.suffix.lower() != ".csv":
        return iter(())  # JSON Lines from a device on which nothing was played
    raise InputError(f"{path}: not a store or an export; see `linkwise trial export`")


def _json_rows(path: Path, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, FlatRow]]:
    for number, line in lines:
        if line.strip():
            try:
                yield number, dict(json.loads(line))
            except (ValueError, TypeError, RecursionError):
                raise InputError(f"{path}: row {number} is no JSON object; copy it again") from None


def _csv_rows(
    path: Path, header: str, lines: Iterator[str], header_number: int
) -> Iterator[tuple[int, FlatRow]]:
    csv.field_size_limit(_MAX_CELL_CHARACTERS)
    delimiter = max(DELIMITERS, key=header.count)
    # A name may start with a space, so spaces are padding only if the header has them too.
    spaced = f"{delimiter} " in header or f" {delimiter}" in header
    reader = csv.reader(chain([header], lines), delimiter=delimiter, skipinitialspace=spaced)
    try:
        names = [name.strip().lower() for name in next(reader)]
        is_text = [COLUMNS.get(name, (str,))[0] is str for name in names]
        for number, cells in enumerate(reader, start=header_number + 1):
            if any(map(str.strip, cells)) and not cells[0].startswith("#"):
                cells = [cell.strip() for cell in cells] if spaced else cells
                yield number, dict(zip(names, map(_plain_cell, cells, is_text), strict=False))
    except csv.Error as error:
        raise InputError(f"{path}: {error}; export it again") from error


def _plain_cell(cell: str, is_text: bool) -> str:
    if not is_text:
        # Exports never group thousands, so a comma is a spreadsheet's decimal mark.
        return cell.strip().replace(",", ".").replace("\u2212", "-")
    return cell[1:] if cell[:1] == "'" and cell[1:].lstrip().startswith(GUARDED_STARTS) else cell
