"""The field's plain format: `time_s rate_mbps`, the rate holding for the period that ends then."""

import io
import re
from dataclasses import replace

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.cells import CellError, in_seconds, is_number, parse_numbers
from modem_bridge.traces.table import MAX_ROWS_ABOVE_HEADER
from modem_bridge.traces.trace import EARLIEST_UNIX_TIME_S, Floats, Trace

FORMAT = "two-column"
# Published traces start up to 50 s after zero. A later start is a clock reading, not a lead-in.
_MAX_LEAD_IN_S = 100.0
_QUOTED = re.compile(r'"([^"]*)"')
# A header may name other units than seconds and Mbit/s.
_MBPS_PER_UNIT = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_RATE_UNIT = re.compile(r"(?<![a-z])([kmg]?)(bps|bits?[/_]s|b[/_]s)(?![a-z])", re.IGNORECASE)
_BYTE_UNIT = re.compile(r"(?i:byte)|[kKMG]B([/_]s|ps)")
_S_PER_UNIT = {"m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_TIME_UNIT = re.compile(
    rf"(?<![a-z])({'|'.join(_S_PER_UNIT)})s(ec|econds)?(?![a-z])", re.IGNORECASE
)


def _split(line: str) -> list[str]:
    line = line.partition("#")[0].strip()
    if quoted := _QUOTED.findall(line):
        # Spreadsheets quote only the cells that need it.
        marked = _split(_QUOTED.sub("\0", line))
        return [quoted.pop(0) if cell == "\0" else cell for cell in marked]
    for delimiter in ";\t|":
        if delimiter in line:
            return [cell.strip() for cell in line.rstrip(delimiter + " ").split(delimiter) if line]
    if " " not in line or re.search(r", | ,", line):
        return [cell.strip() for cell in line.rstrip(", ").split(",")]
    return line.split()


def _is_row(cells: list[str]) -> bool:
    return len(cells) == 2 and is_number(cells[0])


def read(name: str, text: str) -> Trace | None:
    """None if the text does not begin like this format."""
    lines: list[int] = []
    times: list[str] = []
    rates: list[str] = []
    headings: list[str] = []
    for number, line in enumerate(io.StringIO(text), start=1):
        cells = _split(line)
        if _is_row(cells):
            lines.append(number)
            times.append(cells[0])
            rates.append(cells[1])
        elif not any(cells):
            continue
        elif lines or is_number(cells[0]):
            if not lines:
                return None
            raise InputError(
                f"{name}: line {number}: expected a time and a rate, found {line.strip()[:40]!r}; "
                "correct or remove the line"
            )
        elif len(headings) == MAX_ROWS_ABOVE_HEADER:
            return None
        else:
            headings.append(line)
    if not lines:
        return None
    try:
        # Nobody groups thousands in this format, so 1,234 is a decimal.
        times_s = parse_numbers(times, comma_is_decimal=True)
        rate_mbps = parse_numbers(rates, comma_is_decimal=True)
        if not (rate_mbps >= 0).all():
            index = int((rate_mbps >= 0).argmin())
            raise CellError(index, f"the rate {rates[index]!r} must be a number, zero or more")
    except CellError as error:
        raise InputError(f"{name}: line {lines[error.index]}: {error}") from error
    s_per_unit, mbps_per_unit = _units(name, headings[-1] if headings else "")
    trace = _trace(name, in_seconds(times_s * s_per_unit), rate_mbps * mbps_per_unit)
    untimed = sum(len(cells) == 2 and is_number(cells[1]) for cells in map(_split, headings))
    return replace(trace, dropped={"rows without a time": untimed}) if untimed else trace


def _units(name: str, header: str) -> tuple[float, float]:
    if _BYTE_UNIT.search(header):
        raise InputError(f"{name}: the header gives rates in bytes; convert them to Mbit/s")
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header)  # rateKbps
    time_unit, rate_unit = _TIME_UNIT.search(words), _RATE_UNIT.search(words)
    return (
        _S_PER_UNIT[time_unit[1].lower()] if time_unit else 1.0,
        _MBPS_PER_UNIT[rate_unit[1].lower()] if rate_unit else 1.0,
    )


def _trace(name: str, times_s: Floats, rate_mbps: Floats) -> Trace:
    order = np.argsort(times_s, kind="stable")
    start_s = float(times_s.min())
    return Trace(
        name,
        FORMAT,
        np.diff(times_s[order]),
        rate_mbps[order][1:],
        recorded_at_s=start_s if start_s >= EARLIEST_UNIX_TIME_S else None,
        lead_in_s=start_s if 0 <= start_s <= _MAX_LEAD_IN_S else 0.0,
        rows=len(times_s),
    )
