"""XCAL exports: sparse rows in which every column keeps its own clock."""

import re

import numpy as np

from modem_bridge.text import Text
from modem_bridge.traces.app_traffic import few_grants_notes, on_off_notes
from modem_bridge.traces.idle import BACKGROUND_MBPS, idle_periods
from modem_bridge.traces.plausible import checked_trace
from modem_bridge.traces.resample import count_gaps, last_known, mean_of_repeats, sum_known
from modem_bridge.traces.table import Header, Table
from modem_bridge.traces.trace import Floats, Trace

FORMAT = "xcal"
_TIME = "timestamp"
_RATE = "smartphonesmartthroughputmobilenetworkdlthroughput"
_RATE_PERIOD_S = 0.5

# LTE's one-second sums are stamped at the start of their second. The 0.1 s columns' offset is
# not documented, so they too wait one period.
_SLOW_S, _FAST_S = 1.0, 0.1
# Per technology: its period, the all-carrier column, and the columns to add up in its absence.
_MAC_RATES = (
    (_SLOW_S, "ltekpimacdlthroughput", re.compile(r"ltekpi[ps]cell\d*macdlthroughput")),
    (
        _FAST_S,
        "5gkpitotalinfolayer2macdlthroughput",
        re.compile(r"5gkpi[ps]cell\d*layer2macdlthroughput"),
    ),
)
# (column, delay) in order of preference: 5G carries the data when it is there.
_COLUMNS = {
    "prb": (
        ("5gkpipcelllayer1dlrbnumincluding0", _SLOW_S),
        ("ltekpipdschprbnumberincluding0total", _SLOW_S),
        ("ltekpipcellpdschprbnumberincluding0", _SLOW_S),
    ),
    "mcs": (("5gkpipcelllayer1dlmcsavg", _FAST_S), ("ltekpipcelldlmcs0", _FAST_S)),
    "cqi": (("5gkpipcellrfcqi", _FAST_S), ("ltekpipcellwbcqicw0", _FAST_S)),
    "sinr_db": (("5gkpipcellrfservingsssinr", _FAST_S), ("ltekpipcellsinr", _FAST_S)),
    "rsrp_dbm": (("5gkpipcellrfservingssrsrp", _FAST_S), ("ltekpipcellservingrsrp", _FAST_S)),
}
_NAMED = {_TIME, _RATE, *(total for _, total, _ in _MAC_RATES)} | {
    key for choices in _COLUMNS.values() for key, _ in choices
}


def matches(header: Header) -> bool:
    return {_TIME, _RATE} <= set(header.without_units().keys)


def _is_wanted(key: str) -> bool:
    return key in _NAMED or any(carrier.fullmatch(key) for _, _, carrier in _MAC_RATES)


def read(name: str, text: str | Text, header: Header) -> Trace:
    table = Table(name, text, header.without_units(), _is_wanted)
    stamps_s = table.sort_by_time(_TIME)
    ends_s, rate_mbps = mean_of_repeats(stamps_s, table.rates_mbps(_RATE))
    period_s = np.full(len(ends_s), _RATE_PERIOD_S)
    on_off = on_off_notes(period_s, rate_mbps)
    idle = idle_periods(rate_mbps < BACKGROUND_MBPS, period_s)
    table.dropped["idle samples between tests"] += int(idle.sum())
    table.dropped["gaps in logging"] += count_gaps(ends_s, 2 * _RATE_PERIOD_S)
    ends_s, rate_mbps = ends_s[~idle], rate_mbps[~idle]

    def aligned(values: Floats, delay_s: float) -> Floats:
        return last_known(stamps_s + delay_s, values, ends_s, max_age_s=1.0)

    mac_rates_mbps, mac_keys = [], []
    for delay_s, total, carrier in _MAC_RATES:
        keys = [total] if total in table.keys else list(filter(carrier.fullmatch, table.keys))
        mac_rates_mbps += [aligned(table.rates_mbps(key), delay_s) for key in keys or [total]]
        mac_keys += keys
    link = {"mac_rate_mbps": sum_known(mac_rates_mbps)}
    for link_field, choices in _COLUMNS.items():
        values = np.full(len(ends_s), np.nan)
        for key, delay_s in choices:
            values = np.where(np.isnan(values), aligned(table.numbers(key), delay_s), values)
        link[link_field] = values
    link_keys = {field: [key for key, _ in choices] for field, choices in _COLUMNS.items()}
    return checked_trace(
        name,
        FORMAT,
        period_s[~idle],
        rate_mbps,
        link,
        start_s=stamps_s[0],
        dropped=table.dropped,
        columns=table.origins(time=_TIME, rate=_RATE, mac_rate_mbps=mac_keys, **link_keys),
        notes=on_off or few_grants_notes(link["prb"]),
    )
