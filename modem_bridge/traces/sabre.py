"""Sabre's network: a JSON list of periods, each with `duration_ms` and `bandwidth_kbps`."""

from typing import Any, NamedTuple

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.json_files import JsonObject, number
from modem_bridge.traces.plausible import checked_trace
from modem_bridge.traces.trace import Origin, Trace

FORMAT = "sabre"
_DURATION, _RATE = "duration_ms", "bandwidth_kbps"
_COLUMNS = {"time": Origin(_DURATION, "ms"), "rate": Origin(_RATE, "kbit/s")}


class Period(NamedTuple):
    duration_ms: float
    rate_kbps: float


def shrink(fields: JsonObject) -> Period | None:
    if _DURATION not in fields or _RATE not in fields:
        return None
    return Period(number(fields[_DURATION]), number(fields[_RATE]))


def read(name: str, documents: list[Any]) -> Trace | None:
    """None if they are not of this format."""
    periods = [item for each in documents for item in (each if type(each) is list else [each])]
    if not any(isinstance(period, Period) for period in periods):
        return None
    for place, period in enumerate(periods, start=1):
        if not (isinstance(period, Period) and period.duration_ms >= 0 and period.rate_kbps >= 0):
            raise InputError(
                f"{name}: period {place}: {_DURATION} and {_RATE} must be numbers, zero or more; "
                "correct or remove it"
            )
    period_s = np.fromiter((period.duration_ms for period in periods), float) / 1000
    rate_mbps = np.fromiter((period.rate_kbps for period in periods), float) / 1000
    return checked_trace(
        name, FORMAT, period_s, rate_mbps, columns=_COLUMNS, units_are_certain=True
    )
