"""G-NetTrack logs: about one row a second, throughput in kbit/s, signal quality, no grants."""

import numpy as np

from modem_bridge.traces.resample import count_gaps, last_known, mean_of_repeats
from modem_bridge.traces.table import Header, Table
from modem_bridge.traces.trace import Trace, plausible_link_fields

FORMAT = "g-nettrack"
_TIME, _RATE, _STATE = "timestamp", "dlbitrate", "state"
_TECHNOLOGY = ("networkmode", "networktech")
_SIGNAL = {
    "cqi": "cqi",
    "sinr_db": "snr",
    "rsrp_dbm": "rsrp",
    "rsrq_db": "rsrq",
    "rssi_dbm": "rssi",
}
# On 2G and 3G the same columns hold other quantities, such as RSCP.
_MODERN = frozenset({"lte", "4g", "nr", "5g", ""})


def matches(header: Header) -> bool:
    return _TIME in header.keys and _RATE in header.keys


def read(name: str, text: str, header: Header) -> Trace:
    wanted = {_TIME, _RATE, _STATE, *_TECHNOLOGY, *_SIGNAL.values()}
    table = Table(name, text, header, wanted.__contains__)
    stamps_s = table.sort_by_time(_TIME)
    idle = np.array([state == "i" for state in table.words(_STATE)])
    ends_s, rate_kbps = mean_of_repeats(stamps_s, np.where(idle, np.nan, table.numbers(_RATE)))
    technology_key = next((key for key in _TECHNOLOGY if key in table.keys), "")
    modern = np.array([word in _MODERN for word in table.words(technology_key)])
    signal = {field: np.where(modern, table.numbers(key), np.nan) for field, key in _SIGNAL.items()}
    link = {
        link_field: last_known(stamps_s, values, ends_s, max_age_s=0.5)
        for link_field, values in plausible_link_fields(signal).items()
    }
    table.dropped["idle rows"] += int(idle.sum())
    table.dropped["rows with a repeated time or no rate"] += int((~idle).sum()) - len(ends_s)
    table.dropped["gaps in logging"] += count_gaps(stamps_s, 1.0)
    return Trace(
        name,
        FORMAT,
        np.ones(len(ends_s)),
        rate_kbps / 1000,
        plausible_link_fields(link),
        float(stamps_s[0]),
        dropped=+table.dropped,
    )
