"""The time and memory that `linkwise trace show` needs for a 27 MB trace in each format.

The files are synthetic. Times are CPU seconds, also as a ratio to the floor: a Python process that
only passes the same file through the `csv` module. Memory is the peak of the whole process.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.report import print_table

FILE_BYTES = 27_000_000
_START_S = 1_700_000_000
_FLOOR = "import csv, numpy, sys\nfor row in csv.reader(open(sys.argv[1])): pass"
_XCAL_RATE = "Smart Phone Smart Throughput Mobile Network DL Throughput [Mbps]"


def _rate(row: int) -> float:
    return 1 + row * 7919 % 4001 / 100


def _date(row: int, pattern: str) -> str:
    return time.strftime(pattern, time.gmtime(_START_S + row))


def _iperf_interval(row: int) -> str:
    total = {"start": row, "end": row + 1, "seconds": 1, "bits_per_second": _rate(row) * 1e6}
    return json.dumps({"streams": [total], "sum": total})


def _har_entry(row: int) -> str:
    response = {"status": 200, "bodySize": 500_000, "content": {"mimeType": "video/mp4"}}
    timings = {"wait": 50, "receive": 4000 / (4 + _rate(row))}
    started = _date(row, "%Y-%m-%dT%H:%M:%SZ")
    return json.dumps({"startedDateTime": started, "response": response, "timings": timings})


# Per format: what opens the file, a row, what stands between rows, and what closes the file.
FORMATS: dict[str, tuple[str, Callable[[int], str], str, str]] = {
    "two-column": ("", lambda n: f"{n / 10:.1f} {_rate(n):.2f}", "\n", "\n"),
    "two columns, header": (
        "time_s,rate_mbps\n",
        lambda n: f"{n / 10:.1f},{_rate(n):.2f}",
        "\n",
        "",
    ),
    "semicolons, decimal commas": (
        "Zeit (s);Rate (Mbit/s);CQI\r\n",
        lambda n: f"{n / 10:.1f};{_rate(n):.2f};{n % 15}".replace(".", ","),
        "\r\n",
        "",
    ),
    "plain names, dates": (
        "time,throughput,speed\n",
        lambda n: f"{_date(n, '%Y-%m-%d %H:%M:%S')} CST,{_rate(n):.1f},9",
        "\n",
        "",
    ),
    "G-NetTrack": (
        "Timestamp\tNetworkTech\tLevel\tQual\tSNR\tCQI\tDL_bitrate\tState\n",
        lambda n: f"{_date(n, '%Y.%m.%d_%H.%M.%S')}\t4G\t-95\t-11\t9\t-\t{_rate(n) * 1000:.0f}\tD",
        "\n",
        "",
    ),
    "XCAL": (
        f"TIME_STAMP,{_XCAL_RATE},LTE KPI MAC DL Throughput [Mbps]{',other' * 20}\n",
        lambda n: f"{_START_S + n / 10:.1f},{'' if n % 5 else _rate(n)},3.1{',' * 20}",
        "\n",
        "",
    ),
    "six-column": ("", lambda n: f"{_START_S + n} {n}000 51.04 3.73 {n % 9973}00 1000", "\n", ""),
    "Mahimahi": ("", str, "\n", ""),
    "iperf3 text": (
        "",
        lambda n: f"[  5] {n}.00-{n + 1}.00 sec  1 MBytes  {_rate(n):.2f} Mbits/sec",
        "\n",
        "",
    ),
    "iperf3 JSON": ('{"intervals": [', _iperf_interval, ",\n", "]}"),
    "Sabre": (
        "[",
        lambda n: f'{{"duration_ms": 1000, "bandwidth_kbps": {1000 + n % 9973}, "latency_ms": 20}}',
        ",\n",
        "]",
    ),
    "HAR": ('{"log": {"entries": [', _har_entry, ",\n", "]}}"),
}


def write_file(path: Path, name: str, size_bytes: int) -> int:
    """Returns the number of rows."""
    opening, make_row, between, closing = FORMATS[name]
    with path.open("w", newline="") as file:
        written, rows = file.write(opening + make_row(0)), 1
        while written < size_bytes:
            written, rows = written + file.write(between + make_row(rows)), rows + 1
        file.write(closing)
    return rows


def _cost(*arguments: str | Path, status: int = 0) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, *arguments], stdout=quiet, stderr=quiet) as process:
        _, code, use = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(code) != status:
        raise SystemExit(f"{arguments} did not end with status {status}")
    return use.ru_utime + use.ru_stime, use.ru_maxrss * (
        1e-6 if sys.platform == "darwin" else 1024e-6
    )


def main() -> None:
    show, rows = ("-m", "agent.cli.main", "trace", "show"), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace")
        for name in sys.argv[1:] or FORMATS:
            count = write_file(path, name, FILE_BYTES)
            (cpu_s, peak_mb), (floor_s, _) = _cost(*show, path), _cost("-c", _FLOOR, path)
            rows.append(
                [name, f"{count:,}", f"{cpu_s:.1f}", f"{cpu_s / floor_s:.1f}", f"{peak_mb:.0f}"]
            )
        path.write_bytes(gzip.compress(b"0 1\n" * 2**20) * 512)
        cpu_s, peak_mb = _cost(*show, path, status=2)
        rows.append(["gzip that swells to 2 GB, refused", "", f"{cpu_s:.1f}", "", f"{peak_mb:.0f}"])
    print_table(["Format", "Rows", "CPU s", "Over the floor", "Peak MB"], rows)


if __name__ == "__main__":
    main()
