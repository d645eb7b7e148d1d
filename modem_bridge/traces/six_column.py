"""The logs of the Norway (HSDPA) and Ghent (4G) sets, as their authors published them.

Unix time, milliseconds since some start, latitude, longitude, bytes, and milliseconds taken.
"""

import numpy as np

from modem_bridge.text import Text
from modem_bridge.traces.app_traffic import on_off_notes
from modem_bridge.traces.bare_rows import read_bare_rows, split_cells
from modem_bridge.traces.cells import in_seconds, is_number
from modem_bridge.traces.plausible import checked_trace
from modem_bridge.traces.trace import EARLIEST_UNIX_TIME_S, Origin, Trace

FORMAT = "six-column"
_COLUMNS = {
    "time": Origin("column 6", "ms taken"),
    "rate": Origin("column 5", "bytes in that time"),
}


def read(name: str, text: str | Text) -> Trace | None:
    """None if the text is not of this format."""
    text = Text.of(text)
    first_rows = (split_cells(line) for line in text.head.split("\n", 30)[:30])
    if not any(len(row) == 6 and all(map(is_number, row)) for row in first_rows):
        return None
    rows = read_bare_rows(name, text, 6, "six numbers", counts=(0, 1, 4, 5))
    if rows is None:
        return None
    stamps, clock_ms, latitude, longitude, size_bytes, taken_ms = rows.columns
    is_placed = not ((np.abs(latitude) > 90) | (np.abs(longitude) > 180)).any()
    if not (is_placed and stamps.min() >= EARLIEST_UNIX_TIME_S):
        return None
    rows.require((size_bytes >= 0) & (size_bytes < 1e15), "the bytes must be zero or more")
    rows.require((taken_ms >= 0) & (taken_ms < 1e15), "the milliseconds must be zero or more")
    del rows, latitude, longitude
    order = np.lexsort((clock_ms, stamps))
    # Any six numbers could get this far. Here, the last is the step of the second.
    steps_ms, step_taken_ms = np.diff(clock_ms[order]), taken_ms[order[1:]]
    if len(steps_ms) and np.isclose(steps_ms, step_taken_ms, rtol=0.5).mean() < 0.5:
        return None
    used = order[taken_ms[order] > 0]
    period_s, rate_mbps = taken_ms[used] / 1000, size_bytes[used] * 8 / 1000 / taken_ms[used]
    return checked_trace(
        name,
        FORMAT,
        period_s,
        rate_mbps,
        start_s=in_seconds(stamps).min(),
        dropped={"rows that took no time": len(order) - len(used)},
        columns=_COLUMNS,
        notes=on_off_notes(period_s, rate_mbps),
    )
