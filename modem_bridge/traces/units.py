"""Units of rate and time as people write them, in a title, a cell or `--columns`."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_PREFIXES = {
    name: factor
    for factor, names in {
        1: "", 1e3: "k kilo", 1e6: "m mega", 1e9: "g giga",
        2**10: "ki kibi", 2**20: "mi mebi", 2**30: "gi gibi",
    }.items()
    for name in names.split(" ")
}  # fmt: skip
_SECONDS = {
    name: factor
    for factor, names in {
        1e-9: "ns nsec nanos nanosec nanosecond nanoseconds",
        1e-6: "us \u03bcs usec usecs micros microsec microsecond microseconds",
        1e-3: "ms msec msecs millis millisec millisecs millisecond milliseconds millisekunden",
        1.0: "s sec secs second seconds sek sekunde sekunden seconde secondes seg segundos \u79d2",
        60.0: "min mins minute minutes minuten minutos minuti",
        3600.0: "h hr hrs hour hours stunden heures horas",
        86_400.0: "days day d",
    }.items()
    for name in names.split()
}
_DATA = re.compile(
    r"(?<![a-z])(?P<prefix>[kmg]i?|(?:kilo|mega|giga|kibi|mebi|gibi)[ _-]?)?"
    r"(?P<base>bits?|bytes?|octets?|b|o(?=/))"
    r"(?P<per>ps|(?P<joint> ?/ ?|[ _-]?per[ _-]?|[ _.\u00b7-]?)"
    rf"(?P<time>{'|'.join(sorted(_SECONDS, key=len, reverse=True))})(?:\^?[-\u2212]1)?)?(?![a-z])",
    re.IGNORECASE,
)
_WORD_BREAK = re.compile(
    r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{3})"  # rateKbps, DLThroughput
    r"|(?i:(?<=[a-z]{2})(?=[kmg](?:bps|bit))|(?<=time)(?=[mun]?s\b|sec|min)|(?<=stamp)(?=[mun]s\b))"
)


class DataUnit(NamedTuple):
    """A rate's unit, or an amount's, as found in a text."""

    mbps: float | None  # None if bits cannot be told from bytes; an amount is taken per second
    is_rate: bool
    rest: str  # the text without it


def spaced(text: str) -> str:
    """With plain characters, and spaces between words that were run together."""
    return _WORD_BREAK.sub(" ", unicodedata.normalize("NFKC", text))


def find_data_unit(text: str) -> DataUnit | None:
    text, units = spaced(text), []
    for found in _DATA.finditer(text):
        prefix, base, per = (found[part] or "" for part in ("prefix", "base", "per"))
        is_marked = per.lower() == "ps" or bool((found["joint"] or "").strip(" _.-"))
        if not (prefix or is_marked or (len(base) > 1 and (per or base.lower() != "bit"))):
            continue  # a lone letter, or the first half of "bit rate"
        per_s = _SECONDS.get((found["time"] or "s").lower(), 1.0)
        if per_s != 1 and not is_marked:
            per, per_s = "", 1.0  # in kbps_min or mbit_min, that is the minimum
        bits = _bits_in(base, per)
        mbps = bits and bits * _PREFIXES.get(prefix.lower().strip(" _-"), 1) / 1e6 / per_s
        units.append(DataUnit(mbps, bool(per), f"{text[: found.start()]} {text[found.end() :]}"))
    return max(units, key=lambda unit: unit.is_rate, default=None)


def _bits_in(base: str, per: str) -> int | None:
    if base.lower() != "b":
        return 1 if base.lower().startswith("bit") else 8
    if base == "b":
        return 1 if per else None  # a bare kb is as often kilobytes
    if per.isupper():  # in capitals throughout, only MBPS has a customary meaning
        return 1 if per == "PS" else None
    return 8


@lru_cache(maxsize=64)
def mbps_per(unit: str) -> float | None:
    """None unless the whole text is a unit of rate."""
    found = find_data_unit(unit)
    return found.mbps if found and found.is_rate and not found.rest.strip(" ()[].") else None


def seconds_per(unit: str) -> float | None:
    return _SECONDS.get(unicodedata.normalize("NFKC", unit).strip(" ()[].").lower())


def rate_unit_name(mbps_per_unit: float) -> str:
    prefixes = ("", "k", "M", "G", "Ki", "Mi", "Gi")
    names = (prefix + base for prefix in prefixes for base in ("bit/s", "B/s"))
    fitting = (name for name in names if math.isclose(mbps_per(name) or 0, mbps_per_unit))
    return next(fitting, f"{mbps_per_unit:g} Mbit/s")


def time_unit_name(s_per_unit: float) -> str:
    fitting = (name for name, factor in _SECONDS.items() if factor == s_per_unit)
    return next(fitting, f"{s_per_unit:g} s")
