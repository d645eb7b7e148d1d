"""What a column's title says that it holds, and in which unit. Every table's reader asks here."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from modem_bridge.traces.units import find_data_unit, seconds_per, spaced


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TIME = _words(
    "time times timestamp timestamps stamp ts t datetime date epoch unixtime unix utc elapsed "
    "clock offset start end zeit zeitstempel uhrzeit temps heure horodatage tiempo hora tempo tijd "
    "tid czas aika время 时间 時間 時刻 时间戳 시간"
)
_OF_TIME = _words("since in from of local gmt relative rel abs absolute sample log wall posix iso")
# These name a rate whatever stands beside them.
_THROUGHPUT = _words(
    "throughput goodput tput thput thpt thrpt bandwidth bitrate datarate capacity durchsatz "
    "datenrate bandbreite debit 吞吐量 带宽 速率 スループット"
)
_DOWN = _words("down download downlink downstream dl rx receive received recv incoming")
_UP = _words("up upload uplink upstream ul tx send sent transmit outgoing")
_RATE = _words("rate bw tp thr vazao скорость")
_OF_RATE = _words(
    "speed bit data link net network tcp udp app avg average mean measured available in total"
)
_LOWER_LAYERS = _words("mac phy rlc pdcp")
_NOT_THE_LINK = _words("min max peak std stddev target limit video audio chosen estimate predicted")
_OTHER_QUANTITIES = _words(
    "latency rtt ping delay jitter duration period response stall buffer loss lost error errors "
    "bler signal rsrp rsrq rssi sinr snr db dbm hz khz mhz ghz % percent pct ratio normalized "
    "normalised packets packet pkts pps frames frame fps requests req rps size count zone km kmh"
)
_PLACEHOLDERS = _words("x y v value values val col column field unnamed")
_MULTIPLIER = re.compile(r"[x\u00d7*] ?10|10 ?[\^*]|\b1e\d|[(\[] ?10+ ?[a-z]", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[]([^)\]]*)[)\]]")
_LONGEST_TITLE = 200


@dataclass(frozen=True)
class Title:
    words: frozenset[str]  # in lower case, without the unit
    mbps_per_unit: float | None
    s_per_unit: float | None
    has_rate_unit: bool
    has_unclear_unit: bool  # it seems to give a unit, and that is not understood
    key: str  # as `column_key`, without a unit of rate or level, or a bracketed one of time

    @property
    def is_placeholder(self) -> bool:
        return self.words <= _PLACEHOLDERS

    @property
    def is_other_quantity(self) -> bool:
        return bool(self.words & _OTHER_QUANTITIES)

    @property
    def is_uplink(self) -> bool:
        return bool(self.words & _UP) and not self.words & _DOWN

    @property
    def time_rank(self) -> int:
        """How surely it is the rows' time. Zero if it is not."""
        if self.has_rate_unit or self.words & (_OTHER_QUANTITIES | _DOWN | _UP | _THROUGHPUT):
            return 0
        if not self.words & _TIME:
            return 1 if self.s_per_unit and self.words <= _OF_TIME else 0
        if self.words <= _TIME | _OF_TIME:
            return 3 if self.words & {"start", "offset", "date"} else 4
        return 2

    @property
    def rate_rank(self) -> int:
        """How surely it is the link's downward rate. Zero if it is no rate."""
        words = self.words
        is_plain = words <= _THROUGHPUT | _RATE | _DOWN | _UP | _OF_RATE
        if not self.has_rate_unit:
            is_named = words & _THROUGHPUT or (is_plain and words & _RATE)
            # Beside a direction, bytes are an amount.
            is_direction = is_plain and words & (_DOWN | _UP) and not self.mbps_per_unit
            if not (is_named or is_direction) or self.is_other_quantity or self.s_per_unit:
                return 0
        if self.is_uplink:
            return 1
        if words & (_LOWER_LAYERS | _NOT_THE_LINK):
            return 2
        # A player's log has the video's bitrate beside the link's throughput.
        return 3 + 4 * bool(words & _DOWN) + 2 * is_plain + ("bitrate" not in words)


def column_key(title: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title).lower())


@lru_cache(maxsize=1024)
def understand(title: str) -> Title:
    title = title[:_LONGEST_TITLE]
    data = find_data_unit(title)
    rest = data.rest if data else spaced(title)
    words = _split(rest)
    time_units = [word for word in words if seconds_per(word)]
    s_per_unit = seconds_per(time_units[-1]) if time_units and not data else None
    known = _TIME | _OF_TIME | _DOWN | _UP | _OF_RATE | set(time_units)
    in_brackets = _split(" ".join(_BRACKETED.findall(rest)))
    is_unclear = bool(
        _MULTIPLIER.search(title)
        or (data and not data.mbps)
        or (not data and not s_per_unit and set(in_brackets) - known)
    )
    bare = _BRACKETED.sub(lambda found: "" if seconds_per(found[1]) else found[0], rest)
    return Title(
        frozenset(word for word in words if data or word not in time_units),
        data.mbps if data else None,
        s_per_unit,
        has_rate_unit=bool(data and data.is_rate),
        has_unclear_unit=is_unclear,
        key=re.sub("dbm?$", "", column_key(bare)),
    )


def _split(text: str) -> list[str]:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text.lower()))
    return re.findall(r"[^\W\d_]+|%", unicodedata.normalize("NFC", unaccented))
