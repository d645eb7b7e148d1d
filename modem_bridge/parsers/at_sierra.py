"""Sierra's !GSTATUS and !NRINFO: `label: value` pairs, up to two a line."""

import re
from collections.abc import Iterator

from modem_bridge.parsers.values import LTE, NR, number, reading
from modem_bridge.sample import LinkSample

# The first match counts, which is the main antenna's. LTE's labels are endings of NR's.
_LABELS = {
    LTE: {
        "rsrp_dbm": r"PCC RxM RSRP|(?<!NR5G )RSRP \(dBm\)",
        "rsrq_db": r"(?<!NR5G )RSRQ \(dB\)",
        "sinr_db": r"(?<!NR5G )SINR \(dB\)",
        "rssi_dbm": r"PCC RxM RSSI",
        "bandwidth_mhz": r"LTE bw",
    },
    NR: {
        "rsrp_dbm": r"NR5G RSRP \(dBm\)",
        "rsrq_db": r"NR5G RSRQ \(dB\)",
        "sinr_db": r"NR5G SINR \(dB\)",
        "rssi_dbm": r"NR5G\(\w{1,8}\) Rx[0M] RSSI \(dBm\)",
        "bandwidth_mhz": r"NR5G (?:dl )?bw",
    },
}


def status(text: str) -> Iterator[LinkSample]:
    for rat, labels in _LABELS.items():
        found = {
            name: re.search(rf"(?:{label}) ?:[ \t]*(-?[\d.]*)", text)
            for name, label in labels.items()
        }
        cell = reading(rat, "cellular", **{n: number(f[1]) for n, f in found.items() if f})
        if cell.rsrp_dbm is not None:
            yield cell
