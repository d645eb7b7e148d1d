"""srsUE's metrics file, followed as it grows."""

import os
from itertools import groupby
from pathlib import Path

from modem_bridge.parsers.srsue import MetricsParser
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample

_MAX_READ_BYTES = 2**20
_MAX_PERIOD_S = 60.0


class SrsueSource:
    """Rows that were there at the first poll are history and are passed over."""

    name = "srsue"
    interval_s = 0.2

    def __init__(self, path: Path) -> None:
        self._path = path
        self._inode: int | None = None
        self._start_file()

    def _start_file(self) -> None:
        self._parser, self._offset = MetricsParser(), 0
        self._held: list[LinkSample] = []
        self._held_at_s = 0.0
        self._previous_s: float | None = None

    def poll(self, now_s: float) -> list[LinkSample]:
        rows = self._new_rows()
        if rows:
            self._held_at_s = now_s
        periods = [list(g) for _, g in groupby(self._held + rows, key=lambda row: row.time_s)]
        newest_s = periods[-1][0].time_s if periods else 0.0
        # The newest period's other carriers may not have been written yet.
        self._held = periods.pop() if rows else []
        samples = []
        for carriers in periods:
            time_s, previous_s = carriers[0].time_s, self._previous_s
            self._previous_s = time_s
            if previous_s is not None and 0 < time_s - previous_s <= _MAX_PERIOD_S:
                # srsUE buffers its file, so a batch is spread back over the time that it covers.
                end_s = self._held_at_s - max(newest_s - time_s, 0)
                samples += as_one_sample(carriers, self.name, end_s, time_s - previous_s)
        return samples

    def _new_rows(self) -> list[LinkSample]:
        try:
            file = self._path.open("rb")
        except FileNotFoundError:
            self._inode = 0
            raise OSError(f"{self._path} is not there yet; set metrics_csv_enable") from None
        with file:
            status, is_first_look = os.fstat(file.fileno()), self._inode is None
            if status.st_ino != self._inode or status.st_size < self._offset:
                self._start_file()
            self._inode = status.st_ino
            if status.st_size - self._offset > _MAX_READ_BYTES:
                self._parser.feed(file.readline(_MAX_READ_BYTES).decode(errors="replace"))
                file.seek(status.st_size - _MAX_READ_BYTES)
                self._offset = file.tell() + len(file.readline(_MAX_READ_BYTES))
            file.seek(self._offset)
            lines, newline, _ = file.read(_MAX_READ_BYTES).rpartition(b"\n")
        self._offset += len(lines + newline)
        rows = list(
            filter(None, map(self._parser.feed, lines.decode(errors="replace").split("\n")))
        )
        if is_first_look and rows:
            self._previous_s = rows[-1].time_s
            return []
        return rows
