"""srsUE's metrics file: one row per carrier and period, the rate in bit/s of decoded blocks."""

import numpy as np

from modem_bridge.text import Text
from modem_bridge.traces.app_traffic import on_off_notes
from modem_bridge.traces.idle import idle_periods
from modem_bridge.traces.plausible import checked_trace
from modem_bridge.traces.resample import last_known, periods_between, sum_known
from modem_bridge.traces.table import Header, Table
from modem_bridge.traces.trace import Trace

FORMAT = "srsue"
_TIME, _RATE, _MCS, _SNR, _CARRIER = "time", "dlbrate", "dlmcs", "dlsnr", ("cc", "earfcn")
_MIN_PERIOD_MS = 10  # old releases count reports, one a second, not milliseconds
_MAX_CARRIERS = 64


def matches(header: Header) -> bool:
    return {_TIME, _RATE} <= set(header.without_units().keys)


def read(name: str, text: str | Text, header: Header) -> Trace:
    table = Table(
        name, text, header.without_units(), {_TIME, _RATE, _MCS, _SNR, *_CARRIER}.__contains__
    )
    stamps = table.sort_by_time(_TIME, 1.0)
    ends = np.unique(stamps)
    s_per_unit = 1e-3 if len(ends) < 2 or np.median(np.diff(ends)) >= _MIN_PERIOD_MS else 1.0
    table.units[_TIME] = "s" if s_per_unit == 1 else "ms"
    rate_mbps = table.rates_mbps(_RATE, usual_mbps=1e-6)
    names = np.nan_to_num(np.stack([table.numbers(key) for key in _CARRIER], axis=1))
    carrier = np.unique(names, axis=0, return_inverse=True)[1].ravel() % _MAX_CARRIERS
    by_carrier = [
        last_known(stamps, np.where(carrier == index, rate_mbps, np.nan), ends, 0)
        for index in range(carrier.max() + 1)
    ]
    total_mbps = np.nan_to_num(sum_known(by_carrier))
    leads = carrier == np.nan_to_num(by_carrier).argmax(axis=0)[np.searchsorted(ends, stamps)]
    link = {
        "mac_rate_mbps": total_mbps,
        "mcs": last_known(
            stamps, np.where(leads & (rate_mbps > 0), table.numbers(_MCS), np.nan), ends, 0
        ),
        "sinr_db": last_known(stamps, np.where(leads, table.numbers(_SNR), np.nan), ends, 0),
    }
    period_s, gaps = periods_between(ends * s_per_unit)
    used = ~idle_periods(total_mbps == 0, period_s)
    table.dropped["idle periods"] += int((~used).sum())
    table.dropped["gaps in logging"] += gaps
    return checked_trace(
        name,
        FORMAT,
        period_s[used],
        total_mbps[used],
        {field: values[used] for field, values in link.items()},
        dropped=table.dropped,
        columns=table.origins(time=_TIME, rate=_RATE, mac_rate_mbps=_RATE, mcs=_MCS, sinr_db=_SNR),
        notes=on_off_notes(period_s, total_mbps),
    )
