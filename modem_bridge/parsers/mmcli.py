"""ModemManager's `mmcli --signal-get`, as JSON, as key-value pairs or as text."""

import json
import re
from collections import defaultdict
from typing import Any

from modem_bridge.parsers.values import LTE, NR, number, reading
from modem_bridge.sample import LinkSample

_RATS = {"lte": LTE, "5g": NR}
_OLDER_RATS = {"gsm": "GSM", "umts": "WCDMA", "cdma1x": "CDMA", "evdo": "EVDO"}
# By how the names of ModemManager's access technologies begin.
_RATS_BY_ACCESS = {
    LTE: ("lte",),
    NR: ("5gnr",),
    "WCDMA": ("umts", "hs"),
    "GSM": ("gsm", "gprs", "edge"),
    "CDMA": ("1xrtt",),
    "EVDO": ("evdo",),
}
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
Levels = dict[str, float]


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
    """How often ModemManager asks the modem. 0 means never."""
    sections = _sections(text.lower())
    rate = sections.get("refresh", {}).get("rate") or sections.get("signal", {}).get("refresh rate")
    return number(rate)


def levels(text: str) -> dict[str, Levels]:
    """By technology, 2G and 3G too, under ModemManager's own labels."""
    sections, found = _sections(text.lower()), {}
    for key, rat in _OLDER_RATS.items():
        values = {label: number(value) for label, value in sections.get(key, {}).items()}
        if known := {label: value for label, value in values.items() if value}:
            found[rat] = known
    return found | {cell.rat or "": cell.known_values() for cell in parse(text)}


def setup_option(text: str) -> str | None:
    """The option of mmcli that would set reporting up as this reply shows it."""
    if rate_s := refresh_s(text):
        return f"--signal-setup={rate_s:.0f}"
    threshold = _sections(text.lower()).get("threshold", {})
    rssi_db, errors = number(threshold.get("rssi")) or 0, threshold.get("error-rate") == "yes"
    if not rssi_db and not errors:
        return None
    settings = f"rssi-threshold={rssi_db:.0f},error-rate-threshold={'yes' if errors else 'no'}"
    return f"--signal-setup-thresholds={settings}"


def is_off(text: str) -> bool:
    """ModemManager neither polls the modem nor has it report when a threshold is crossed."""
    return refresh_s(text) == 0 and setup_option(text) is None


def technologies(status: str) -> set[str]:
    """Those in use, from `mmcli -m MODEM -J`. Empty if it does not say."""
    names = re.findall(r"[\w-]+", str(_generic(status).get("access-technologies")).lower())
    return {
        rat for rat, starts in _RATS_BY_ACCESS.items() if any(n.startswith(starts) for n in names)
    }


def device(status: str) -> str | None:
    """The modem's path in sysfs, by which mmcli finds it too."""
    path = _generic(status).get("device")
    return path if isinstance(path, str) and path.startswith("/") else None


def _generic(status: str) -> dict[str, Any]:
    try:
        return dict(json.loads(status)["modem"]["generic"])
    except (ValueError, LookupError, TypeError, RecursionError):
        return {}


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
