"""Mahimahi: one line for each millisecond at which the link can deliver a 1500-byte packet."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces.bare_rows import MAX_ROWS_ABOVE_HEADER
from modem_bridge.traces.titles import understand
from modem_bridge.traces.trace import Origin, Trace

FORMAT = "mahimahi"
_PACKET_MBIT = 1500 * 8 / 1e6
_PERIOD_MS = 100
_MAX_TIME_MS = 7 * 86_400_000
_COLUMNS = {"time": Origin("column 1", "ms"), "rate": Origin("each line", "1500 bytes")}


def read(name: str, text: str | Text) -> Trace | None:
    """None if the text does not begin like this format."""
    counted, last_ms, rows = [], 0, 0
    for stamps_ms in _stamps_by_block(name, Text.of(text)):
        counted.append(np.unique(np.maximum(stamps_ms - 1, 0) // _PERIOD_MS, return_counts=True))
        last_ms, rows = int(stamps_ms[-1]), rows + len(stamps_ms)
    if not rows:
        return None
    # The trace repeats after its last stamp.
    period_s = np.diff(np.append(np.arange(0, last_ms, _PERIOD_MS), last_ms)) / 1000
    packets = np.zeros(len(period_s) + 1)
    for periods, counts in counted:
        packets[periods] += counts
    rate_mbps = packets[:-1] * _PACKET_MBIT / period_s
    return Trace(name, FORMAT, period_s, rate_mbps, rows=rows, columns=_COLUMNS)


def _stamps_by_block(name: str, text: Text) -> Iterator[NDArray[np.int64]]:
    last_ms, lines_before, headings = None, 0, 0
    for block in text.blocks():
        stamps_ms = _plain_stamps(block, last_ms or 0)
        if stamps_ms is None:
            found = []
            for number, line in enumerate(block.split("\n"), start=lines_before + 1):
                if not (cell := line.partition("#")[0].strip().strip('",;').removesuffix(".0")):
                    continue
                if last_ms is None and not (cell.isascii() and cell.isdigit()):
                    headings += 1
                    if cell[0].isdigit() or headings > MAX_ROWS_ABOVE_HEADER:
                        return
                    _check_heading(name, cell)
                else:
                    found.append(last_ms := _stamp_ms(name, number, cell, last_ms or 0))
            stamps_ms = np.array(found, np.int64)
        lines_before += block.count("\n")
        if len(stamps_ms):
            last_ms = int(stamps_ms[-1])
            yield stamps_ms


def _plain_stamps(block: str, last_ms: int) -> NDArray[np.int64] | None:
    """The quick way, for a block that holds nothing but valid stamps."""
    if not (digits := block.replace("\n", "")):
        return np.empty(0, np.int64)
    if not (digits.isascii() and digits.isdigit()):
        return None
    stamps_ms = np.fromstring(block, np.float64, sep="\n")
    if stamps_ms.max() > _MAX_TIME_MS or (np.diff(stamps_ms, prepend=last_ms) < 0).any():
        return None
    return stamps_ms.astype(np.int64)


def _check_heading(name: str, heading: str) -> None:
    title = understand(heading)
    if len(title.words) <= 2 and (title.rate_rank or (title.s_per_unit or 1e-3) != 1e-3):
        raise InputError(
            f"{name}: its only column is {heading[:40]!r}; a trace needs a time and a rate"
        )


def _stamp_ms(name: str, line: int, cell: str, last_ms: int) -> int:
    if not (cell.isascii() and cell.isdigit()):
        raise InputError(
            f"{name}: line {line}: expected whole milliseconds, found {cell[:40]!r}; "
            "correct or remove the line"
        )
    if len(cell) > 12 or not last_ms <= int(cell) <= _MAX_TIME_MS:
        raise InputError(
            f"{name}: line {line}: {cell[:40]} goes back in time or past a week, so this is "
            "no Mahimahi trace; a list of rates needs a time before each"
        )
    return int(cell)
