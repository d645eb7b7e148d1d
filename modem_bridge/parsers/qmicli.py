"""`qmicli --nas-get-signal-info`."""

from collections import defaultdict

from modem_bridge.parsers.values import LTE, NR, number, reading
from modem_bridge.sample import LinkSample

_RATS = {"LTE": LTE, "5G": NR}
_FIELDS = {"RSRP": "rsrp_dbm", "RSRQ": "rsrq_db", "RSSI": "rssi_dbm", "SNR": "sinr_db"}


def parse(text: str) -> list[LinkSample]:
    sections: defaultdict[str, dict[str, float | None]] = defaultdict(dict)
    section = ""
    for line in text.upper().splitlines():
        label, colon, value = (part.strip() for part in line.partition(":"))
        if colon and not value:
            section = label
        elif label in _FIELDS:
            sections[section][_FIELDS[label]] = number(value.strip("'").partition(" ")[0])
    cells = [reading(rat, "cellular", **sections[key]) for key, rat in _RATS.items()]
    return [cell for cell in cells if cell.known_values()]
