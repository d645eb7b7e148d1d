"""iCellSpeed logs: one row a second, throughput in Mbit/s, radio columns per carrier."""

import numpy as np

from modem_bridge.text import Text
from modem_bridge.traces.app_traffic import on_off_notes
from modem_bridge.traces.plausible import MAX_RADIO_MBPS, checked_trace
from modem_bridge.traces.resample import count_gaps, last_known, mean_of_repeats, sum_known
from modem_bridge.traces.table import Header, Table
from modem_bridge.traces.trace import Trace

FORMAT = "icellspeed"
_TIME, _RATE = "secondssinceepoch", "throughput"
_CARRIERS = ("pcell", "scell1", "scell2", "scell3")
_MAC_RATES = [f"{carrier}tbs" for carrier in _CARRIERS]
_BLOCKS = [f"{carrier}sumnrb" for carrier in _CARRIERS]
_PRIMARY = {
    "mcs": "pcellmcs",
    "sinr_db": "pcellsnr",
    "rsrp_dbm": "pcellrsrp",
    "rsrq_db": "pcellrsrq",
}
_SUBFRAMES_PER_S = 1000
# Throughput is stamped at the end of its second and the radio columns at the start of theirs.
# Read as stored, the radio would foretell the next second's throughput.
_RADIO_DELAY_S = 1.0


def matches(header: Header) -> bool:
    return {_TIME, _RATE} <= set(header.without_units().keys)


def _is_wanted(key: str) -> bool:
    return key in (_TIME, _RATE, *_PRIMARY.values()) or key.endswith(("tbs", "sumnrb"))


def read(name: str, text: str | Text, header: Header) -> Trace:
    table = Table(name, text, header.without_units(), _is_wanted)
    stamps_s = table.sort_by_time(_TIME)
    ends_s, rate_mbps = mean_of_repeats(stamps_s, table.rates_mbps(_RATE))
    if len(rate_mbps) and np.median(rate_mbps) > MAX_RADIO_MBPS:  # as in the set's driving logs
        rate_mbps, table.units[_RATE] = rate_mbps / 1e6, "bit/s"
    mac_rate_mbps = sum_known([table.rates_mbps(key) for key in _MAC_RATES])
    prb = sum_known([table.numbers(key) for key in _BLOCKS]) / _SUBFRAMES_PER_S
    # The logger writes 0 for a grant it missed; a running download cannot have had none.
    radio = {
        "mac_rate_mbps": np.where(mac_rate_mbps > 0, mac_rate_mbps, np.nan),
        "prb": np.where(prb > 0, prb, np.nan),
        **{link_field: table.numbers(key) for link_field, key in _PRIMARY.items()},
    }
    link = {
        link_field: last_known(stamps_s + _RADIO_DELAY_S, values, ends_s, max_age_s=0.5)
        for link_field, values in radio.items()
    }
    table.dropped["rows with a repeated time or no rate"] += len(stamps_s) - len(ends_s)
    table.dropped["gaps in logging"] += count_gaps(ends_s, 1.0)
    return checked_trace(
        name,
        FORMAT,
        np.ones(len(ends_s)),
        rate_mbps,
        link,
        start_s=stamps_s[0],
        dropped=table.dropped,
        columns=table.origins(
            time=_TIME, rate=_RATE, mac_rate_mbps=_MAC_RATES, prb=_BLOCKS, **_PRIMARY
        ),
        # This logger always runs a download, so few grants mean a crowded cell.
        notes=on_off_notes(np.ones(len(ends_s)), rate_mbps),
    )
