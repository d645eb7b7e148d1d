"""ModemManager's `mmcli --signal-get`, as JSON, as key-value pairs or as text."""

import json
import re
from collections import defaultdict

from modem_bridge.parsers.values import LTE, NR, number, reading
from modem_bridge.sample import LinkSample

_RATS = {"lte": LTE, "5g": NR}
_FIELDS = {
    "rsrp": "rsrp_dbm",
    "rsrq": "rsrq_db",
    "rssi": "rssi_dbm",
    "snr": "sinr_db",
    "s/n": "sinr_db",
}
_PLACEHOLDER = -156, -23  # RSRP and SNR
_KEY_VALUE = re.compile(r"modem\.signal\.(\w+)\.([\w-]+)\s*:\s*(\S*)")

Sections = dict[str, dict[str, str]]


def parse(text: str) -> list[LinkSample]:
    sections, cells = _sections(text.lower()), []
    for key, rat in _RATS.items():
        section = sections.get(key, {})
        values = {
            name: number(section[label]) for label, name in _FIELDS.items() if label in section
        }
        cell = reading(rat, "cellular", **values)
        if cell.known_values() and (cell.rsrp_dbm, cell.sinr_db) != _PLACEHOLDER:
            cells.append(cell)
    return cells


def refresh_s(text: str) -> float | None:
    """How often ModemManager asks the modem. 0 means never: its values, if any, are old."""
    sections = _sections(text.lower())
    rate = sections.get("refresh", {}).get("rate") or sections.get("signal", {}).get("refresh rate")
    return number(rate)


def _sections(text: str) -> Sections:
    if text.lstrip().startswith("{"):
        try:
            signal = json.loads(text)["modem"]["signal"]
            return {key: {k: str(v) for k, v in part.items()} for key, part in signal.items()}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return {}
    sections: Sections = defaultdict(dict)
    section = ""
    for line in text.splitlines():
        if pair := _KEY_VALUE.match(line.strip()):
            sections[pair[1]][pair[2]] = pair[3]
        elif "|" in line:
            title, _, entry = line.partition("|")
            section = title.strip() or section
            label, _, rest = entry.partition(":")
            value = (rest.split() or [""])[0]
            # Old releases quote their values, and print zero for one that is unset.
            if not (value.startswith("'") and number(value.strip("'")) == 0):
                sections[section][label.strip()] = value.strip("'")
    return sections
