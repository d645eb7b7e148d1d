"""Mahimahi: one line for each millisecond at which the link can deliver a 1500-byte packet."""

import io
from array import array

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.table import MAX_ROWS_ABOVE_HEADER
from modem_bridge.traces.trace import Trace

FORMAT = "mahimahi"
_PACKET_MBIT = 1500 * 8 / 1e6
_PERIOD_MS = 100
_MAX_TIME_MS = 7 * 86_400_000


def read(name: str, text: str) -> Trace | None:
    """None if the text does not begin like this format."""
    stamps_ms, headings = array("q"), 0
    for number, line in enumerate(io.StringIO(text), start=1):
        cell = line.partition("#")[0].strip().strip('",;').removesuffix(".0")
        if not cell:
            continue
        if not (cell.isascii() and cell.isdigit()):
            if stamps_ms:
                raise InputError(
                    f"{name}: line {number}: expected whole milliseconds, found {cell[:40]!r}; "
                    "correct or remove the line"
                )
            headings += 1
            if cell[0].isdigit() or headings > MAX_ROWS_ABOVE_HEADER:
                return None
        elif len(cell) > 12 or not (stamps_ms[-1] if stamps_ms else 0) <= int(cell) <= _MAX_TIME_MS:
            raise InputError(
                f"{name}: line {number}: {cell[:40]} goes back in time or past a week, so this is "
                "no Mahimahi trace; a list of rates needs a time before each"
            )
        else:
            stamps_ms.append(int(cell))
    if not stamps_ms:
        return None
    # The trace repeats after its last stamp.
    edges_ms = np.append(np.arange(0, stamps_ms[-1], _PERIOD_MS), stamps_ms[-1])
    period_s = np.diff(edges_ms) / 1000
    packets = np.bincount(np.maximum(np.asarray(stamps_ms) - 1, 0) // _PERIOD_MS)
    rate_mbps = packets[: len(period_s)] * _PACKET_MBIT / period_s
    return Trace(name, FORMAT, period_s, rate_mbps, rows=len(stamps_ms))
