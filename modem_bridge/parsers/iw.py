"""Wi-Fi: `iw dev X link` and `station dump`, and /proc/net/wireless."""

import re

from modem_bridge.parsers.values import number, reading
from modem_bridge.sample import LinkSample

_RAT = "Wi-Fi"
_DEFAULT_WIDTH_MHZ = 20


def parse(text: str) -> list[LinkSample]:
    """One reading per station; a client has one. Its rate and MCS are those of a recent frame."""
    stations = re.split(r"(?m)^Station ", text)
    readings = [_station(station) for station in stations] + [
        reading(_RAT, "wifi", rssi_dbm=number(level))
        for level in re.findall(r"(?m)^ {0,8}[\w.-]{1,16}: \w{4} +[\d.]+ +(-?[\d.]+)", text)
    ]
    return [found for found in readings if found.known_values()]


def _station(text: str) -> LinkSample:
    pairs = dict(line.strip().lower().partition(":")[::2] for line in text.splitlines())
    bitrate = pairs.get("rx bitrate", "")
    mcs, width = re.search(r"mcs (\d+)", bitrate), re.search(r"\b(\d{2,3})mhz", bitrate)
    return reading(
        _RAT,
        "wifi",
        rssi_dbm=_first_number(pairs.get("signal", "")),
        phy_rate_mbps=_first_number(bitrate),
        mcs=number(mcs[1]) if mcs else None,
        bandwidth_mhz=number(width[1]) if width else _DEFAULT_WIDTH_MHZ if mcs else None,
    )


def _first_number(text: str) -> float | None:
    return number((text.split() or [""])[0])
