"""The bridge's cost: DIAG at 200 packets a second, and how loading grows with a file's rows."""

import os
import struct
import tempfile
import time
import tracemalloc
import tty
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean

from benchmarks.report import print_table
from modem_bridge.parsers.diag_frames import frame
from modem_bridge.parsers.diag_logs import LTE_PDSCH
from modem_bridge.sources.diag import DiagSource
from modem_bridge.traces import read_trace

_PACKETS_PER_S, _RECORDS_PER_PACKET, _SECONDS = 200, 10, 10
_FILES: dict[str, tuple[str, Callable[[int], str]]] = {
    "two-column": ("", lambda row: f"{row} {row % 9}.5"),
    "mahimahi": ("", str),
    "icellspeed": ("Seconds_since_epoch,Throughput,pcell_mcs", lambda row: f"{row},{row % 9},7"),
    "srsue": ("time;cc;dl_mcs;dl_brate", lambda row: f"{row}000;0;7;{row % 9}00000"),
    "csv": ("time_s,rate_mbps,cqi", lambda row: f"{row},{row % 9},7"),
}


def _send_packets(terminal: int) -> None:
    """Every subframe of two carriers is scheduled, with two blocks each."""
    record = bytes([0, 0, 100, 2, 2, 0]) + struct.pack("<BBHBBBx", 0x80, 0, 9000, 25, 100, 6) * 2
    body = bytes([24, _RECORDS_PER_PACKET, 0, 0]) + (record + b"\0\0") * _RECORDS_PER_PACKET
    packet = frame(struct.pack("<BxHHHQ", 0x10, *[len(body) + 12] * 2, LTE_PDSCH, 0) + body)
    started_s = time.monotonic()
    for count in range(_PACKETS_PER_S * (_SECONDS + 1)):
        time.sleep(max(started_s + count / _PACKETS_PER_S - time.monotonic(), 0))
        os.write(terminal, packet)


def diag_cpu_share() -> tuple[float, float]:
    """The reader's share of a core, and the MAC rate that it read."""
    master, slave = os.openpty()
    tty.setraw(slave)
    modem = get_context("fork").Process(target=_send_packets, args=[master], daemon=True)
    modem.start()
    source, samples = DiagSource(os.ttyname(slave)), []
    started_s, started_cpu_s = time.monotonic(), time.process_time()
    while time.monotonic() - started_s < _SECONDS:
        samples += source.poll(0)
    share = (time.process_time() - started_cpu_s) / (time.monotonic() - started_s)
    modem.kill()
    rates_mbps = [sample.mac_rate_mbps or 0 for sample in samples]
    return share, fmean(rates_mbps, [sample.period_s for sample in samples])


def load_cost(path: Path, kind: str, rows: int) -> tuple[float, float]:
    """CPU seconds and peak bytes."""
    header, make_row = _FILES[kind]
    path.write_text("\n".join([header, *map(make_row, range(1, rows + 1))]))
    started_s = time.process_time()
    assert read_trace(path).format == kind
    cpu_s = time.process_time() - started_s
    tracemalloc.start()
    read_trace(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return cpu_s, peak_bytes


def main() -> None:
    share, rate_mbps = diag_cpu_share()
    print(
        f"DIAG at {_PACKETS_PER_S} packets a second ({rate_mbps:.0f} Mbit/s): {share:.1%} of a core"
    )
    with tempfile.TemporaryDirectory() as folder:
        costs = (
            (kind, [load_cost(Path(folder, kind), kind, rows) for rows in (100_000, 1_000_000)])
            for kind in _FILES
        )
        print_table(
            ["Format", "Time, 1M rows over 100k", "Memory, the same"],
            (
                [kind, f"{big[0] / small[0]:.1f}", f"{big[1] / small[1]:.1f}"]
                for kind, (small, big) in costs
            ),
        )


if __name__ == "__main__":
    main()
