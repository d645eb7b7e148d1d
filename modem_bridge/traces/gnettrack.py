"""G-NetTrack logs: about one row a second, throughput in kbit/s, signal quality, no grants."""

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.text import Text
from modem_bridge.traces.app_traffic import on_off_notes
from modem_bridge.traces.plausible import checked_trace
from modem_bridge.traces.resample import count_gaps, last_known, mean_of_repeats
from modem_bridge.traces.table import Header, Table
from modem_bridge.traces.titles import understand
from modem_bridge.traces.trace import Trace, plausible_link_fields

FORMAT = "g-nettrack"
_TIME, _RATE, _STATE = "timestamp", "dlbitrate", "state"
_TECHNOLOGY = ("networkmode", "networktech")
# The app's own titles come second; published sets renamed them.
_SIGNAL = {
    "cqi": ("cqi",),
    "sinr_db": ("snr", "sinr"),
    "rsrp_dbm": ("rsrp", "level"),
    "rsrq_db": ("rsrq", "qual"),
    "rssi_dbm": ("rssi", "lterssi"),
}
_TYPICAL = frozenset({*_TECHNOLOGY, "level", "qual", "lterssi", "operatorname", "ulbitrate"})
# On 2G and 3G the same columns hold other quantities, such as RSCP.
_MODERN = ("lte", "4g", "nr", "5g")


def matches(header: Header) -> bool:
    keys = header.without_units().keys
    if _TIME not in keys or _RATE in header.keys:
        return _TIME in keys
    if _RATE in keys:
        return bool(_TYPICAL.intersection(keys))
    has_other_rate = any(understand(title).rate_rank > 1 for title in header.titles)
    return len(_TYPICAL.intersection(keys)) >= 2 and not has_other_rate


def read(name: str, text: str | Text, header: Header) -> Trace:
    header = header.without_units()
    if _RATE not in header.keys:
        raise InputError(
            f"{name}: this G-NetTrack log has no rate column (DL_bitrate), so it holds no "
            "throughput; export it with that column, from a drive with a download running"
        )
    signal_keys = {
        link_field: key
        for link_field, keys in _SIGNAL.items()
        for key in reversed(keys)
        if key in header.keys
    }
    wanted = {_TIME, _RATE, _STATE, *_TECHNOLOGY, *signal_keys.values()}
    table = Table(name, text, header, wanted.__contains__)
    stamps_s = table.sort_by_time(_TIME)
    idle = table.holds(_STATE, lambda state: state == "i")
    logged_mbps = np.where(idle, np.nan, table.rates_mbps(_RATE, usual_mbps=1e-3))
    ends_s, rate_mbps = mean_of_repeats(stamps_s, logged_mbps)
    technology_key = next((key for key in _TECHNOLOGY if key in table.keys), "")
    modern = table.holds(technology_key, lambda word: not word or word.startswith(_MODERN))
    link = {}
    for link_field, key in signal_keys.items():
        signal = plausible_link_fields({link_field: np.where(modern, table.numbers(key), np.nan)})
        if signal:
            link[link_field] = last_known(stamps_s, signal[link_field], ends_s, max_age_s=0.5)
    table.dropped["idle rows"] += int(idle.sum())
    table.dropped["rows with a repeated time or no rate"] += int((~idle).sum()) - len(ends_s)
    table.dropped["gaps in logging"] += count_gaps(stamps_s, 1.0)
    return checked_trace(
        name,
        FORMAT,
        np.ones(len(ends_s)),
        rate_mbps,
        link,
        start_s=stamps_s[0],
        dropped=table.dropped,
        columns=table.origins(time=_TIME, rate=_RATE, **signal_keys),
        notes=on_off_notes(np.ones(len(stamps_s)), logged_mbps),
    )
