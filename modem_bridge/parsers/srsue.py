"""srsUE's metrics file and its console table: one row per carrier and period."""

from dataclasses import replace

from modem_bridge.parsers.values import LTE, NR, number, reading, scaled
from modem_bridge.sample import LinkSample

_SUFFIXES = {"k": 1e3, "M": 1e6, "G": 1e9}
_FIRST_NR_CHANNEL = 120_000  # LTE's channel numbers in use end far below NR's


def parse(text: str) -> list[LinkSample]:
    parser = MetricsParser()
    return [row for line in text.splitlines() if (row := parser.feed(line))]


class MetricsParser:
    """Columns differ between releases, so each header line names those of the rows below it."""

    def __init__(self) -> None:
        self._columns: list[str] = []
        self._is_console = False

    def feed(self, line: str) -> LinkSample | None:
        """A row's `time_s` is on srsUE's own clock; the console gives none."""
        if "dl_brate" in line.lower():
            self._columns, self._is_console = line.lower().strip().split(";"), False
        elif "brate" in line and line.count("|") == 2:
            self._columns, self._is_console = _console_cells(line), True
        else:
            cells = _console_cells(line) if self._is_console else line.strip().split(";")
            if self._columns and len(cells) >= len(self._columns):
                return self._row(dict(zip(self._columns, cells, strict=False)))
        return None

    def _row(self, cells: dict[str, str]) -> LinkSample | None:
        prefix = "" if self._is_console else "dl_"
        rate = cells.get(f"{prefix}brate", "")
        factor = _SUFFIXES.get(rate[-1:], 1)
        rate_bps = scaled(number(rate.rstrip("kMG")), factor)
        if rate_bps is None:
            return None
        mcs = number(cells.get(f"{prefix}mcs"))
        is_nr = cells.get("rat") == "nr" or any(
            (number(cells.get(key)) or 0) >= _FIRST_NR_CHANNEL
            for key in ("earfcn", "pci")  # one release swaps the two
        )
        # RSRP is uncalibrated, and an MCS of 0 with no data means that nothing was scheduled.
        row = reading(
            NR if is_nr else LTE, mac_rate_mbps=rate_bps / 1e6, mcs=mcs if mcs or rate_bps else None
        )
        # A virtual radio's SNR is far above any real one's, yet it is what srsUE measured.
        sinr_db = number(cells.get(f"{prefix}snr"))
        return replace(row, time_s=(number(cells.get("time")) or 0) / 1000, sinr_db=sinr_db)


def _console_cells(line: str) -> list[str]:
    """The signal and downlink parts; the uplink part repeats their names."""
    return " ".join(line.split("|")[:2]).split()
